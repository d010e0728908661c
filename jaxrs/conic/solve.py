"""Solving a cone program."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrs import checks
from jaxrs.compiled import is_plain, stored, stored_shapes
from jaxrs.conic import derivative, driver, options, report
from jaxrs.conic.driver import Outcome
from jaxrs.conic.equilibration import equilibrate
from jaxrs.conic.lanes import in_lanes
from jaxrs.conic.method import Start
from jaxrs.conic.options import Options, Settings
from jaxrs.conic.problem import Point, Problem, Scales
from jaxrs.conic.program import ConeProgram, lower
from jaxrs.conic.results import Result, alike, derivative_probe, failed_value
from jaxrs.conic.scalings import Scalings
from jaxrs.conic.status import Status, has_answer, initial
from jaxrs.conic.systems.general import CHOLESKY_LIMIT
from jaxrs.conic.termination import Componentwise
from jaxrs.context import in_context, on_auto_axes
from jaxrs.records import replace
from jaxrs_kernels import trees


class Solution(Result):
    """The answer to a cone program. Vectors with no meaning are NaN.

    Attributes:
        x: The variables. If the program is unbounded, a ray with `cᵀx = -1`.
        y: The multipliers. If it is infeasible, a certificate with `bᵀy = -1`.
        s: The slacks, or those of the ray.
        objective: The optimal value; `inf` if infeasible, and `-inf` if unbounded.
        status: A `Status`, as an integer.
        iterations: How many the solve took.
        derivative_residual: With `check_derivative`, the relative residual of the linear solve.
        derivative_trusted: With `check_derivative`, false when the derivative of `x` may be off.
    """

    x: Array
    y: Array
    s: Array
    objective: Array
    status: Array
    iterations: Array
    derivative_residual: Array | None = None
    _metric: Scalings | None = None
    derivative_trusted: Array | None = None


def solve(
    program: ConeProgram,
    method: str = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    warm_start: Solution | None = None,
    *,
    verbose: bool = False,
    check_derivative: bool | ArrayLike = False,
    **unknown: Any,
) -> Solution:
    """Solve a cone program. The result is differentiable in the program's data.

    Args:
        program: The program.
        method: "admm", "pdhg" or "auto", which is ADMM in float64 wherever a factorisation fits.
        tol: The relative tolerance; 1e-6 by default, or 1e-4 in float32.
        max_iter: By default 10,000 for ADMM and 200,000 for PDHG.
        warm_start: The solution of a program with the same shapes.
        verbose: Print an iteration table.
        check_derivative: Fill in `derivative_trusted` and `derivative_residual`, for the gradient
            of `v · x`. Give the vector `v`, or `True` for a fixed random one.
        **unknown: Refused, with a list of the settings above.

    Returns:
        A `Solution`. Look at its `status` before its numbers.

    Raises:
        ValueError: If a setting is unknown or out of range, or ADMM is asked for without float64.

    Example:
        >>> program = jaxrs.ConeProgram([[-1.0]], [-2.0], [3.0], cones=[jaxrs.Nonneg(1)])
        >>> round(float(jaxrs.solve(program).objective), 4)
        6.0
    """
    checks.require_known(unknown, list(Settings.__annotations__))
    if not isinstance(program, ConeProgram):
        raise ValueError(f"program must be a jaxrs.ConeProgram, not {type(program).__name__}.")
    if jnp.ndim(program.c) != 1 or jnp.ndim(program.b) != 1:
        raise ValueError("program holds a batch; solve it with jax.vmap(jaxrs.solve).")
    if not checks.has_float64():
        program = replace(program, sparse=False)
    probe = derivative_probe(check_derivative, program.c.size)

    def options_for(factorised: bool) -> Options:
        automatic = "admm" if checks.has_float64() and factorised else "pdhg"
        chosen = options.choose(automatic, method, tol, max_iter, verbose)
        chosen = options.for_data(chosen if probe is None else options.refining(chosen), program)
        return jax.lax.stop_gradient(chosen)

    fixed, chosen = jax.lax.stop_gradient(program), options_for(program.c.size <= CHOLESKY_LIMIT)
    plain = is_plain((fixed, chosen))
    warm = jax.lax.stop_gradient(_warm(fixed, warm_start)) if plain or warm_start else None

    def on_cpu() -> tuple[Solution, Scales, Outcome]:
        return _run(fixed, warm, options_for(True))

    def anywhere() -> tuple[Solution, Scales, Outcome]:
        return _run(replace(fixed, sparse=False), warm, chosen)

    if program.sparse and not plain:
        found, *solved = jax.lax.platform_dependent(cpu=on_cpu, default=anywhere)
    else:
        found, *solved = (
            on_cpu() if program.sparse and jax.default_backend() == "cpu" else anywhere()
        )
    values = found.x, found.y, found.s, found.objective
    x, y, s, objective = derivative.with_derivative_of(_implicit, program, solved, values)
    residual, trusted = (
        (None, None) if probe is None else _check(fixed, solved[0], solved[1], probe)
    )
    fields = {"derivative_residual": residual, "derivative_trusted": trusted}
    return replace(found, x=x, y=y, s=s, objective=objective, **fields)


class _Warm(NamedTuple):
    x: Array
    s: Array
    y: Array
    metric: Scalings


@stored_shapes
def _metric_shapes(program: ConeProgram) -> Scalings:
    problem = lower(program)[0]
    return problem.metric(problem.b)


def _warm(program: ConeProgram, earlier: Solution | None) -> _Warm:
    """NaN stands for what is not given, so that cold and warm calls share an executable."""
    like = _Warm(program.c, program.b, program.b, _metric_shapes(program))
    cold = jax.tree.map(lambda v: np.full(v.shape, np.nan, v.dtype), like)
    if earlier is None:
        return cold
    if not isinstance(earlier, Solution):
        raise ValueError("warm_start must be an earlier result of jaxrs.solve.")
    x, s, y = (checks.as_float(v, "warm_start") for v in (earlier.x, earlier.s, earlier.y))
    if not alike((x, s, y), like[:3]):
        raise ValueError("warm_start comes from a program of another size.")
    metric: Any = earlier._metric if alike(earlier._metric, like.metric) else cold.metric
    return _Warm(x, s, y, metric)


@stored
@in_context
def _run(
    program: ConeProgram, warm: _Warm | None, chosen: Options
) -> tuple[Solution, Scales, Outcome]:
    def member(program: ConeProgram, warm: _Warm | None, chosen: Options) -> Any:
        problem, valid, infinite = lower(program)
        scales, layout, start = equilibrate(problem), program.layout, None
        if warm is not None:
            rows = (jnp.where(infinite, 1.0, warm.s), jnp.where(infinite, 0.0, warm.y))
            point = Point(warm.x, *(layout.split(layout.gather(v)) for v in rows))
            known = trees.all_finite(warm.metric)
            start = Start(point, trees.where(known, warm.metric, problem.metric(scales.rows)))
        before = driver.blank(problem, scales, initial(valid), chosen)
        outcome = driver.run(problem, scales, Componentwise(problem, scales), start, before, chosen)
        if chosen.verbose:
            report.ending(outcome.status, outcome.iterations)
        return _solution(program, problem, infinite, outcome), scales, outcome

    m, n = program.b.size, program.c.size
    return in_lanes(member, None if program.sparse else n * (m + n))(program, warm, chosen)


def _solution(
    program: ConeProgram, problem: Problem, infinite: Array, outcome: Outcome
) -> Solution:
    """The outcome in the user's rows, with a certificate normalised."""
    layout, status, point = program.layout, outcome.status, outcome.point
    answered = has_answer(status)
    unbounded, infeasible = status == int(Status.UNBOUNDED), status == int(Status.INFEASIBLE)
    otherwise = jnp.where(answered, 1.0, jnp.nan)
    descent = jnp.where(unbounded, -1 / trees.dot(problem.c, point.x), otherwise)
    ascent = jnp.where(infeasible, -1 / trees.dot(problem.b, point.y), otherwise)
    y, s = ascent * layout.restore(point.y), descent * layout.restore(point.s)
    return Solution(
        descent * point.x,
        jnp.where(infinite & (program.b > 0) & (answered | infeasible), 0.0, y),
        jnp.where(infinite & answered, program.b, s),
        jnp.where(answered, outcome.figures[0], failed_value(status)),
        status,
        outcome.iterations,
        _metric=outcome.metric,
    )


@jax.jit
@functools.partial(jax.checkpoint, prevent_cse=False)  # or the forward pass computes unused parts
@in_context
def _implicit(program: ConeProgram, solved: tuple[Scales, Outcome]) -> tuple[Array, ...]:
    problem, _, infinite = lower(program)
    point, objective = derivative.attach(problem, *solved)
    y, s = (jnp.where(infinite, 0.0, program.layout.restore(v)) for v in (point.y, point.s))
    return point.x, y, s, objective


@stored
@on_auto_axes
def _check(program: ConeProgram, scales: Scales, outcome: Outcome, probe: Array) -> Any:
    return derivative.adjoint(lower(program)[0], scales, outcome, probe)[1]
