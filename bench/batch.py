"""How fast is `jaxrs.batch` over many data sets, and does its memory grow with their number?"""

from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxrs
from bench import common, formulations, peers
from jaxrs import workers
from jaxrs.cli import market

_SETTINGS, _MARGIN = (2.0, 3.0, -0.8, 0.5), 0.01


def one(returns: Any, tau: Any) -> jaxrs.Decision:
    return jaxrs.satisfice(common.model_of(returns, *_SETTINGS), tau)


def memory(count: int) -> float:
    """The process's peak for data sets of 10 × 8, less the inputs and the results."""
    returns = market.draw(10 * count, 0).reshape(count, 10, 8)
    found = common.all_solved(jaxrs.batch(one, returns, np.zeros(count)))
    return (
        common.peak_memory_mb() - sum(v.nbytes for v in jax.tree.leaves((returns, found))) / 2**20
    )


def main(data: Path | None) -> None:
    returns = np.stack([market.draw(100, seed) for seed in range(64)])
    z0 = [
        formulations.empirical_portfolio(each, 2.0)[0].solve(solver="CLARABEL") for each in returns
    ]
    taus = np.array(z0) + _MARGIN
    first = common.timed(lambda: jaxrs.batch(one, returns, taus))[1]
    found, seconds = common.timed(lambda: jaxrs.batch(one, returns, taus), 2)
    print(f"jaxrs: {seconds:.2f} s on {workers.cores()} cores; {first:.1f} s with compilation")
    print("the peers run on one core, and their times are held against ours times the cores")
    groups = [((each, *_SETTINGS), [tau]) for each, tau in zip(returns, taus, strict=True)]
    peers.compare(groups, common.all_solved(found).k, seconds * workers.cores(), batched=False)
    for count in (1000, 10_000):
        print(f"{count} data sets: {common.in_new_process(memory, count):.0f} MB", flush=True)
