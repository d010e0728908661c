"""How fast is the paper's grid of 160 solves, as one `vmap`?"""

import itertools
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxrs
from bench import common, peers
from jaxrs.cli.experiments import GAMMAS, MARGINS


def main(data: Path | None) -> None:
    samples, lo, hi, _ = common.portfolio_cases(data)

    def one(a: Any, gamma: Any, tau: Any) -> jaxrs.Decision:
        return jaxrs.satisfice(common.model_of(samples, a, gamma, lo, hi), tau)

    z0 = {
        a: float(jaxrs.empirical(common.model_of(samples, a, 1, lo, hi)).value)
        for a in range(1, 11)
    }
    groups = [
        ((samples, a, gamma, lo, hi), z0[a] + np.array(MARGINS))
        for a, gamma in itertools.product(z0, GAMMAS)
    ]
    grid = np.array([(each[1], each[2], tau) for each, taus in groups for tau in taus]).T
    solve = common.compiled(jax.vmap(one), *grid)
    found, seconds = common.timed(lambda: solve(*grid))
    print(
        f"jaxrs: {seconds:.1f} s, {len(grid.T)} SOLVED, at most {found.iterations.max()} iterations"
    )
    peers.compare(groups, np.asarray(common.all_solved(found).k), seconds)
