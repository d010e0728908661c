"""How fast is `jaxrs.batch` over many data sets?"""

from pathlib import Path
from typing import Any

import numpy as np

import jaxrs
from bench import common, formulations, peers
from jaxrs.cli import market
from jaxrs.runtime import workers

_SETTINGS, _MARGIN = (2.0, 3.0, -0.8, 0.5), 0.01


def one(returns: Any, tau: Any) -> jaxrs.Decision:
    return jaxrs.satisfice(common.model_of(returns, *_SETTINGS), tau)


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
