"""How long do twenty new models take, with an empty store and after twenty others?"""

import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from bench import assorted, common


def _job(store: str, job: str, seed: int) -> tuple[pd.DataFrame, float]:
    printed, seconds = common.process(store, "-m", "bench.assorted", job, seed)
    return pd.DataFrame(map(json.loads, printed.splitlines())), seconds


def _check(ours: pd.DataFrame, theirs: pd.DataFrame) -> None:
    """Where the peer takes the paper's rule, its `k` is only a bound."""
    ruled = np.isin(assorted.KINDS, ["exponential", "square", "hinge"])
    assert common.right(ours.z0, theirs.z0).all()
    assert np.where(ruled, ~(ours.k > theirs.k * 1.0001), common.right(ours.k, theirs.k)).all()
    print(f"Clarabel gave up on {theirs.k.isna().sum()}")


def main(data: Path | None) -> None:
    with tempfile.TemporaryDirectory() as store:
        (first, empty), (second, again) = (_job(store, "ours", seed) for seed in (0, 1))
        theirs = [_job(store, "cvxpy", seed) for seed in (0, 1)]
        (taken, _), (third, seconds) = (_job(store, "gradients", seed) for seed in (2, 1))
    for ours, (expected, _) in zip((first, second), theirs, strict=True):
        _check(ours, expected)
    alone = first.seconds[0] + empty - first.seconds.max()
    rows = [
        [
            "an empty store",
            empty,
            first.solvers.max(),
            f"{empty / alone:.1f} times the first alone",
        ],
        [
            "20 others",
            again,
            second.solvers.max(),
            f"{again / theirs[1][1]:.1f} times CVXPY's {theirs[1][1]:.1f} s",
        ],
        ["20 others with gradients", taken.seconds.max(), taken.solvers.max(), ""],
        ["gradients, once those are stored", seconds, third.solvers.max(), ""],
    ]
    common.table(["a process with 20 models", "seconds", "solvers compiled", "which is"], rows)
