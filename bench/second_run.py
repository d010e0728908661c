"""How much of a script's time does the store save in a second process, on other data?"""

import tempfile
from pathlib import Path

import numpy as np

from bench import common
from bench.wall_clock import OPENING

_CVXPY = """
import sys, cvxpy as cp, numpy as np, scipy.sparse
from jaxrs.cvxpy import Layer, Solver
random, n = np.random.default_rng(int(sys.argv[1])), int(sys.argv[2])
bands, offsets = list(random.normal(size=(5, n)).round(2)), [0, -1, -2, -n // 2, -n]
A = scipy.sparse.diags_array(bands, offsets=offsets, shape=(2 * n, n)).tocsr()
A.eliminate_zeros()  # so that each run has another count of entries
b, x = cp.Parameter(2 * n, value=random.normal(size=2 * n)), cp.Variable(n)
problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + cp.norm1(x)))
expected = problem.solve(solver="CLARABEL")
"""
_MODELS = {
    "`grad`": "assert np.isfinite(jax.grad(lambda tau: jaxrs.satisfice(model, tau).x[0])(-0.05))",
    "`batch`": """
many = returns + np.arange(8)[:, None, None] / 1e3
assert not jaxrs.batch(lambda each: jaxrs.satisfice(build(each), -0.05), many).status.any()
""",
    "`tune`": "assert jaxrs.tune(model, 2, steps=2).status == 0",
}
_SOLVE = "assert abs(problem.solve(solver=Solver()) / expected - 1) < 1e-4"
_LAYER = """
import jax; jax.config.update("jax_enable_x64", True)
layer = Layer(problem, [b], [x])
assert np.isfinite(jax.grad(lambda b: layer(b)[0].sum())(b.value)).all()
"""
_ROUNDS = 3


def _twice(code: str, argument: str | int) -> list[float]:
    with tempfile.TemporaryDirectory() as store:
        return [common.process(store, "-c", code, seed, argument)[1] for seed in (0, 2)]


def main(data: Path | None) -> None:
    scripts = [
        (f"{name}, {rule} rule", OPENING + code, rule)
        for name, code in _MODELS.items()
        for rule in ("exact", "dual")
    ]
    scripts += [
        ("`Solver`, 30 variables", _CVXPY + _SOLVE, 30),
        ("`Solver`, 5,000 variables, sparse factor", _CVXPY + _SOLVE, 5000),
        ("`grad` of a `Layer`", _CVXPY + _LAYER, 30),
    ]
    rows = []
    for name, code, argument in scripts:
        first, second = np.median([_twice(code, argument) for _ in range(_ROUNDS)], axis=0)
        rows.append([name, f"{first:.1f} s", f"{second:.1f} s", f"{first / second:.1f}"])
    common.table(["script", "first run", "second", "first over second"], rows)
