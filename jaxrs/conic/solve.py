"""Solving a cone program."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrs import checks
from jaxrs.conic import derivative, driver, options
from jaxrs.conic.driver import Outcome
from jaxrs.conic.equilibration import equilibrate
from jaxrs.conic.lanes import in_lanes
from jaxrs.conic.method import Start
from jaxrs.conic.options import Options
from jaxrs.conic.problem import Point, Scales
from jaxrs.conic.program import ConeProgram, lower
from jaxrs.conic.results import Result, alike, derivative_probe, failed_value
from jaxrs.conic.scalings import Scalings
from jaxrs.conic.status import Status, has_answer, verdict
from jaxrs.conic.systems.general import CHOLESKY_LIMIT
from jaxrs_kernels import trees


class Solution(Result):
    """The variables `x`, multipliers `y`, slacks `s` and `objective` of a cone program.

    If it is infeasible, `y` is a certificate with `bᵀy = -1`. If it is unbounded, `x` and `s` are
    one with `cᵀx = -1`. Vectors with no meaning are NaN.
    """

    x: Array
    y: Array
    s: Array
    objective: Array
    status: Array
    iterations: Array
    derivative_residual: Array | None = None
    _metric: Scalings | None = None


def solve(
    program: ConeProgram,
    method: str = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    warm_start: Solution | None = None,
    *,
    verbose: bool = False,
    check_derivative: bool | ArrayLike = False,
) -> Solution:
    """Solve a cone program. The result is differentiable in the program's data.

    Args:
        method: "admm", "pdhg" or "auto", which is ADMM in float64 with up to 5,000 variables.
        tol: The relative tolerance; 1e-6 by default, or 1e-4 in float32.
        max_iter: By default 10,000 for ADMM and 200,000 for PDHG.
        warm_start: The solution of a program with the same shapes.
        verbose: Print an iteration table.
        check_derivative: Fill in `derivative_residual`, for the gradient of `v · x`. Give the
            vector `v`, or `True` for a fixed random one.
    """
    if not isinstance(program, ConeProgram):
        raise ValueError(f"program must be a jaxrs.ConeProgram, not {type(program).__name__}.")
    if jnp.ndim(program.c) != 1 or jnp.ndim(program.b) != 1:
        raise ValueError("program holds a batch; solve it with jax.vmap(jaxrs.solve).")
    automatic = "admm" if checks.has_float64() and program.c.size <= CHOLESKY_LIMIT else "pdhg"
    chosen = options.choose(automatic, method, tol, max_iter, verbose)
    warm = None if warm_start is None else _warm_parts(program, warm_start)
    probe = derivative_probe(check_derivative, program.c.size)
    chosen = options.for_data(chosen if probe is None else options.refining(chosen), program)
    scales, outcome = _run(*jax.lax.stop_gradient((program, warm, chosen)))
    return _finish(program, scales, outcome, probe)


def _warm_parts(program: ConeProgram, earlier: Solution) -> tuple[list[Array], Scalings | None]:
    if not isinstance(earlier, Solution):
        raise ValueError("warm_start must be an earlier result of jaxrs.solve.")
    point = [checks.as_float(v, "warm_start") for v in (earlier.x, earlier.s, earlier.y)]
    if not alike(point, [program.c, program.b, program.b]):
        raise ValueError("warm_start comes from a program of another size.")
    return point, earlier._metric


@jax.jit
def _run(program: ConeProgram, warm: Any, chosen: Options) -> tuple[Scales, Outcome]:
    def run(program: ConeProgram, warm: Any, chosen: Options) -> tuple[Scales, Outcome]:
        problem, valid, infinite = lower(program)
        scales, layout, start = equilibrate(problem), program.layout, None
        if warm is not None:
            (x, s, y), metric = warm
            rows = (jnp.where(infinite, 1.0, s), jnp.where(infinite, 0.0, y))
            cold = problem.metric(scales.rows)
            point = Point(x, *(layout.split(layout.gather(v)) for v in rows))
            start = Start(point, metric if alike(metric, cold) else cold)
        return scales, driver.run(problem, scales, start, verdict(valid), chosen)

    m, n = program.b.size, program.c.size
    return in_lanes(run, n * (m + n))(program, warm, chosen)


@jax.jit
@functools.partial(jax.checkpoint, prevent_cse=False)  # or the forward pass computes unused parts
def _finish(
    program: ConeProgram, scales: Scales, outcome: Outcome, probe: Array | None
) -> Solution:
    problem, _, infinite = lower(program)
    layout, status = program.layout, outcome.status
    point, objective = derivative.attach(problem, scales, outcome)
    answered = has_answer(status)

    ray = jax.lax.stop_gradient(outcome.point)
    b, c = jax.lax.stop_gradient((problem.b, problem.c))
    unbounded, infeasible = status == int(Status.UNBOUNDED), status == int(Status.INFEASIBLE)
    descent = jnp.where(unbounded, -1 / trees.dot(c, ray.x), jnp.nan)
    ascent = jnp.where(infeasible, -1 / trees.dot(b, ray.y), jnp.nan)
    x = jnp.where(answered, point.x, descent * ray.x)
    s = jnp.where(answered, layout.restore(point.s), descent * layout.restore(ray.s))
    y = jnp.where(answered, layout.restore(point.y), ascent * layout.restore(ray.y))
    bound = jax.lax.stop_gradient(program.b)
    return Solution(
        x,
        jnp.where(infinite & (bound > 0) & (answered | infeasible), 0.0, y),
        jnp.where(infinite & answered, bound, s),
        jnp.where(answered, objective, failed_value(status)),
        status,
        outcome.iterations,
        None if probe is None else derivative.residual(problem, scales, outcome, probe),
        outcome.metric,
    )
