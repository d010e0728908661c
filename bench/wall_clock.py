"""How long does a whole process take, as a user meets it, beside CVXPY with Clarabel?"""

import json
import math
import tempfile
from pathlib import Path

import numpy as np

from bench import common

OPENING = """
import sys, jax, jaxrs, numpy as np
jax.config.update("jax_enable_x64", True)
returns = np.random.default_rng(int(sys.argv[1])).normal(0.1, 0.2, (100, 8))
build = lambda returns: jaxrs.models.portfolio(returns, 2.0, jaxrs.Budgeted(3), rule=sys.argv[2])
model = build(returns)
"""
_SCRIPT = """
tau = float(jaxrs.empirical(model).value) + 0.01
found = jaxrs.satisfice(model, tau)
assert found.status == jaxrs.Status.SOLVED
print(found.k)
"""
_RULES, _ROUNDS = ("exact", "dual"), 3
_SEEDS = (0, 1)  # for the first run and the second; Clarabel gives up on seed 2


def peer(seed: int) -> tuple[float, float]:
    """The paper's `k` by CVXPY, and the process's time."""
    printed, seconds = common.process("", "-m", "bench.peer_script", "script", seed, 100, 1)
    assert not math.isnan(float(printed)), "the peer gave up"
    return float(printed), seconds


def _script(store: str, seed: int) -> list[float]:
    expected, theirs = peer(seed)
    (exact, dual), ours = zip(
        *(common.process(store, "-c", OPENING + _SCRIPT, seed, rule) for rule in _RULES),
        strict=True,
    )
    assert common.right(float(dual), expected) and 0 < float(exact) <= expected * (1 + 1e-4)
    return [theirs, *ours]


def _demo(store: str, seed: int, rule: str) -> float:
    printed, seconds = common.process(
        store, "-m", "jaxrs", "demo", "--json", "--seed", seed, "--rule", rule
    )
    assert json.loads(printed)["status"] == "SOLVED"
    return seconds


def main(data: Path | None) -> None:
    rounds = []
    for _ in range(_ROUNDS):
        with tempfile.TemporaryDirectory() as store:
            rounds.append([_script(store, seed) for seed in _SEEDS])
    times = np.median(rounds, axis=0).tolist()
    with tempfile.TemporaryDirectory() as store:
        theirs = common.process(store, "-m", "bench.peer_script", "demo", 0)[1]
        times += [[theirs, *(_demo(store, seed, rule) for rule in _RULES)] for seed in (0, 1)]
    names = [
        f"{work}, {run}"
        for work in ("the script", "`jaxrs demo`")
        for run in ("empty store", "again on other data")
    ]
    rows = [
        [name, f"{theirs:.1f} s", *(f"{theirs / each:.2g} ({each:.1f} s)" for each in ours)]
        for name, (theirs, *ours) in zip(names, times, strict=True)
    ]
    common.table(["whole process", "CVXPY", "over the exact rule", "over the paper's rule"], rows)
