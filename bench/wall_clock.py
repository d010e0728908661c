"""How long does a whole process take, as a user meets it, beside CVXPY with Clarabel?

With `JAXRS_EARLIER` set to a checkout of an earlier release, its calls are timed too.
"""

import json
import math
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from bench import common

_OPENING = """
import sys, jax, jaxrs, numpy as np
jax.config.update("jax_enable_x64", True)
returns = np.random.default_rng(int(sys.argv[1])).normal(0.1, 0.2, (int(sys.argv[2]), 8))
model = jaxrs.models.portfolio(returns, 2.0, jaxrs.Budgeted(3))
"""
_SCRIPT = _OPENING + "print(jaxrs.satisfice(model, jaxrs.empirical(model).value + 0.01).k)"
_SCRIPT_RUNS = {"empty store": (0, 100), "other data": (1, 100), "101 samples": (2, 101)}
_ROUNDS = 3  # of the script, whose medians are reported
# Each with how closely two releases must agree. Derivatives are good to fewer digits than values.
_FIRST_CALLS = {
    "the gradient of x": ("print(jax.grad(lambda t: jaxrs.satisfice(model, t).x[0])(-0.08))", 1e-3),
    "a call under jit": ("print(jax.jit(jaxrs.satisfice)(model, -0.08).k)", common.ACCURACY),
}


_REPEATED = """
import timeit
solve = {}
solve(model, -0.08)
print(min(timeit.repeat(lambda: float(solve(model, -0.08).k), number=1, repeat=40)))
"""
_COMPILED = {"a plain call": "jaxrs.satisfice", "a call under jit": "jax.jit(jaxrs.satisfice)"}


def _run(store: str, *words: object, checkout: str | None = None) -> tuple[str, float]:
    environment = {**os.environ, "JAXRS_CACHE_DIR": store}
    if checkout:
        environment["PYTHONPATH"] = os.pathsep.join([checkout, f"{checkout}/kernels"])
    command = [sys.executable, *map(str, words)]
    options = {"env": environment, "cwd": checkout, "capture_output": True, "check": True}
    return common.timed(lambda: subprocess.run(command, text=True, **options).stdout)


def _report(name: str, ours: float, theirs: float, other: str = "CVXPY") -> None:
    print(
        f"{name:36} {ours:#6.3g} s, {other} {theirs:#6.3g} s, ratio {ours / theirs:.2f}", flush=True
    )


def _script(store: str, seed: int, samples: int) -> tuple[float, float]:
    """Our time and the peer's."""
    expected, theirs = _run(store, "-m", "bench.peer_script", "script", seed, samples)
    k, ours = _run(store, "-c", _SCRIPT, seed, samples)
    if math.isnan(float(expected)):  # the shorter formulation then checks our answer
        print(f"the peer failed on seed {seed}; its time to give up is counted")
        expected = _run(store, "-m", "bench.peer_script", "script", seed, samples, 1)[0]
    assert common.right(float(k), float(expected))
    return ours, theirs


def main(data: Path | None) -> None:
    rounds = []
    for _ in range(_ROUNDS):
        with tempfile.TemporaryDirectory() as store:
            rounds.append([_script(store, *arguments) for arguments in _SCRIPT_RUNS.values()])
    for name, times in zip(_SCRIPT_RUNS, np.median(rounds, axis=0), strict=True):
        _report(f"the script, {name}", *times)
    with tempfile.TemporaryDirectory() as store:
        theirs = _run(store, "-m", "bench.peer_script", "demo", 0)[1]
        for seed, name in enumerate(("empty store", "another seed")):
            printed, ours = _run(store, "-m", "jaxrs", "demo", "--json", "--seed", seed)
            assert json.loads(printed)["status"] == "SOLVED"
            _report(f"jaxrs demo, {name}", ours, theirs)
    _beside_earlier(os.environ.get("JAXRS_EARLIER"))


def _beside_earlier(earlier: str | None) -> None:
    for name, (call, accuracy) in _FIRST_CALLS.items():
        value, ours = _run("", "-c", _OPENING + call, 0, 100)
        if not earlier:
            print(f"first call of {name}: {ours:.1f} s")
            continue
        expected, theirs = _run("", "-c", _OPENING + call, 0, 100, checkout=earlier)
        assert math.isclose(float(value), float(expected), rel_tol=accuracy), (value, expected)
        _report(f"first call of {name}", ours, theirs, "earlier")
    for name, solve in _COMPILED.items() if earlier else ():
        code = _OPENING + _REPEATED.format(solve)
        ours, theirs = (float(_run("", "-c", code, 0, 100, checkout=c)[0]) for c in (None, earlier))
        _report(f"{name}, compiled", ours, theirs, "earlier")
