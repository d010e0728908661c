"""The optimal values of the small programs that describe a model: bounds, prices and ranges.

Concrete linear programs go to SciPy's HiGHS, so that building a model compiles no solver. Traced
data and curved cones go to the splitting solver.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.conic.cones.layout import Layout
from jaxrs.conic.program import ConeProgram
from jaxrs.conic.solve import Solution, solve
from jaxrs.runtime import checks
from jaxrs.runtime.compiled import stored
from jaxrs.runtime.results import failed_value
from jaxrs.runtime.status import is_solved

_EQUILIBRATION_PASSES = 8
# Where the data are 1e8 apart, rounding alone can be beyond the first tolerance. HiGHS's presolve cannot
# always tell an infeasible program from an unbounded one.
_ATTEMPTS = [
    {"primal_feasibility_tolerance": tol, "dual_feasibility_tolerance": tol, "presolve": False}
    for tol in (1e-10, 1e-8, 1e-7)
]
# Most entries may be the rounding of zeros. So the typical bound is at least the first of these shares of
# any that excludes the origin, and the typical cost the second of the largest.
_LEAST_BOUND, _LEAST_COST = 1e-3, 1e-6
_OPTIMAL, _INFEASIBLE, _UNBOUNDED = 0, 2, 3  # SciPy's codes
_LEAST_DESCENT = 1e-12  # along a ray, as a share of its terms


def _factors(sizes: np.ndarray, axis: int) -> np.ndarray:
    """Factors that take the largest entry along an axis halfway to one."""
    largest = sizes.max(axis=axis, initial=0.0)
    return np.where(largest > 0, largest, 1.0) ** -0.5


def _typical(values: np.ndarray, least: float) -> float:
    return max(float(np.median(np.abs(values[values != 0]))), least) if values.any() else 1.0


def _linear_program(c: Any, G: Any, h: Any, A: Any, b: Any) -> tuple[float, np.ndarray]:
    """The least `c·x` with `Gx <= h` and `Ax = b`, and such an `x`; NaN where HiGHS does not finish.

    Beside data of very different sizes it may wrongly find no optimum. So that claim must hold again
    without the vector that has no part in it.
    """
    from scipy.optimize import linprog  # here, so that importing the solver stays quick

    nothing = np.full(c.size, np.nan)
    for options in _ATTEMPTS:
        found = linprog(c, G, h, A, b, (None, None), options=options)
        if found.status == _OPTIMAL:
            return found.fun, found.x
        if found.status == _UNBOUNDED:
            ray = linprog(c, G, 0 * h, A, 0 * b, (-1, 1), options=options)
            if ray.status == _OPTIMAL and ray.fun < -_LEAST_DESCENT * np.abs(c) @ np.abs(ray.x):
                return -np.inf, nothing
        elif found.status == _INFEASIBLE:
            again = linprog(0 * c, G, h, A, b, (None, None), options=options) if c.any() else found
            if again.status == _INFEASIBLE:
                return np.inf, nothing
    return np.nan, nothing


def _by_highs(A: Any, bs: Any, cs: Any, equal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """HiGHS has absolute tolerances, so the data are first brought to sizes near one."""
    rows, columns = _factors(np.abs(A), 1) ** 2, np.ones(A.shape[1])
    for _ in range(_EQUILIBRATION_PASSES):
        columns *= _factors(np.abs(A) * np.outer(rows, columns), 0) ** 2
        rows *= _factors(np.abs(A) * np.outer(rows, columns), 1)
    A, values, points = A * np.outer(rows, columns), [], []
    used, below, level = A.any(axis=1), A[~equal], A[equal]
    for b, c in zip(bs * rows, cs * columns, strict=True):
        forced = np.max(np.where(equal, np.abs(b), -b), where=used, initial=0.0)
        size = _typical(b[used], _LEAST_BOUND * forced)
        cost = _typical(c, _LEAST_COST * np.abs(c).max(initial=0.0))
        value, point = _linear_program(c / cost, below, b[~equal] / size, level, b[equal] / size)
        values.append(value * size * cost)
        points.append(point * size * columns)
    return np.array(values), np.array(points)


def optimal_value(found: Solution) -> Array:
    return jnp.where(is_solved(found.status), found.objective, failed_value(found.status))


@stored
def _by_splitting(A: Array, bs: Array, cs: Array, layout: Layout) -> tuple[Array, Array]:
    found = jax.vmap(lambda b, c: solve(ConeProgram(A, b, c, cones=layout.cones())))(bs, cs)
    return optimal_value(found), found.x


def minima(A: Any, bs: Any, cs: Any, layout: Layout) -> tuple[Any, Any]:
    """The least `c·x` with `b - Ax` in the cones, and such an `x`, for each row of `bs` and `cs`.

    Either may have one row for all. A value is `inf` if its program is infeasible, `-inf` if that is
    unbounded, and NaN if it was not solved.
    """
    xp, A, bs, cs = checks.host(A, bs, cs)
    bs, cs = (xp.broadcast_to(v, (max(len(bs), len(cs)), v.shape[1])) for v in (bs, cs))
    if xp is np and layout.plan.linear.all():
        return _by_highs(A, bs, cs, layout.plan.equality)
    with jax.ensure_compile_time_eval():
        return checks.host(*_by_splitting(A, bs, cs, layout))[1:]
