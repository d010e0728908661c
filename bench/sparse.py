"""Large sparse programs: the paper's portfolio as it is typed into CVXPY, and generated families."""

from pathlib import Path
from typing import Any

import cvxpy as cp
import jax
import numpy as np
import scipy.sparse

import jaxrs
from bench import common, formulations, peers
from jaxrs.conic.systems import kkt
from jaxrs.cvxpy import Layer, Solver

_SCS_SECONDS = 20.0


def lasso(size: int, random: np.random.Generator) -> cp.Problem:
    """Deconvolution: each measurement mixes five of twenty neighbours."""
    n = size // 3
    rows = np.repeat(np.arange(n), 5)
    columns = (rows + random.integers(20, size=rows.size)) % n
    A = scipy.sparse.csr_array((random.normal(size=rows.size), (rows, columns)), (n, n))
    b = A @ (random.normal(size=n) * (random.random(n) < 0.1)) + 0.1 * random.normal(size=n)
    x = cp.Variable(n)
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + 0.5 * cp.norm1(x)))


def control(size: int, random: np.random.Generator) -> cp.Problem:
    """A long horizon of four states and two bounded inputs, against a disturbance."""
    steps, turn = size // 6, np.linalg.qr(random.normal(size=(4, 4)))[0]
    X, U = cp.Variable((steps + 1, 4)), cp.Variable((steps, 2))
    moved = X[:-1] @ turn + U @ random.normal(size=(2, 4)) + 0.5 * random.normal(size=(steps, 4))
    rows = [X[0] == 1, X[1:] == moved, U <= 0.3, U >= -0.3]
    return cp.Problem(cp.Minimize(cp.sum_squares(X) + cp.sum_squares(U)), rows)


def grid(size: int, random: np.random.Generator) -> cp.Problem:
    """Total variation, with a second-order cone at each pixel."""
    side = int((size / 2) ** 0.5)
    ramp = np.linspace(-1, 1, side)
    noisy = (np.hypot(ramp, ramp[:, None]) < 0.6) + 0.3 * random.normal(size=(side, side))
    image = cp.Variable((side, side))
    fit = cp.sum_squares(image) - 2 * cp.vdot(noisy, image)
    return cp.Problem(cp.Minimize(fit + 0.5 * cp.tv(image)))


def measure(family: str, size: int) -> str:
    standard = peers.standard(globals()[family](size, np.random.default_rng(0)))
    program = standard.program()
    first = common.timed(lambda: jaxrs.solve(program, max_iter=1))[1]
    found, seconds = common.timed(lambda: jaxrs.solve(program))
    memory, fill = common.peak_memory_mb(), kkt._IDLE[-1].solver.factors()[0].nnz
    scs, clarabel = peers.by_scs(standard, seconds=_SCS_SECONDS), peers.by_clarabel(standard)
    assert common.right(common.all_solved(found).objective, clarabel.value)
    return (
        f"{family:8} {program.c.size:6} variables: {seconds:6.2f} s, {found.iterations} iterations, after "
        f"{first:.1f} s of compilation; {memory:.0f} MB for a factor of {fill / 1e6:.2f} million; SCS "
        f"{scs.seconds:.2f} s{'' if scs.sure else ' (unfinished)'}, Clarabel {clarabel.seconds:.2f} s"
    )


def _compare_slopes(layer: Layer, model: jaxrs.Model, case: dict[str, Any]) -> None:
    typed = jax.jvp(lambda tau: layer(tau)[0], (case["tau"],), (1.0,))[1]
    built = jax.jvp(lambda tau: jaxrs.satisfice(model, tau).x, (case["tau"],), (1.0,))[1]
    from_differences, from_model = (
        np.linalg.norm(typed - np.array(other)) / np.linalg.norm(other)
        for other in (case["dx_dtau"], built)
    )
    print(
        f"  dx/dτ, a = {case['a']}: {from_differences:.1e} from central differences, "
        f"{from_model:.1e} from the model's",
        flush=True,
    )


def _typed(samples: Any, lo: float, hi: float, cases: list[dict[str, Any]]) -> None:
    rows = []
    for number, case in enumerate(cases):
        target = cp.Parameter(value=case["tau"])
        problem, x = formulations.portfolio(samples, case["a"], case["gamma"], lo, hi, target)
        k = problem.solve(solver=Solver())
        row = [
            problem.status == cp.OPTIMAL and common.right(k, case["k"]),
            problem.solver_stats.solve_time,
        ]
        standard = peers.standard(problem)
        clarabel = peers.by_clarabel(standard)
        if "dx_dtau" in case:
            model = common.model_of(samples, case["a"], case["gamma"], lo, hi)
            _compare_slopes(Layer(problem, [target], [x]), model, case)
        rows.append([*row, clarabel.seconds, common.right(clarabel.value, case["k"])])
        if number % 8 == 0:
            scs = peers.by_scs(standard, seconds=_SCS_SECONDS / 4)
            print(
                f"  SCS, a = {case['a']}: {scs.seconds:.1f} s, k off by {abs(scs.value / case['k'] - 1):.0e}",
                flush=True,
            )
    right, ours, theirs, confirmed = np.array(rows, float).T
    print(
        f"the typed portfolio: {right.sum():.0f} of {len(rows)} right, median {np.median(ours):.2f} s; "
        f"Clarabel {confirmed.sum():.0f} right, median {np.median(theirs):.2f} s"
    )


def main(data: Path | None) -> None:
    for size in (10_000, 100_000):
        for family in ("lasso", "control", "grid"):
            print(common.in_new_process(measure, family, size), flush=True)
    _typed(*common.portfolio_cases(data))
