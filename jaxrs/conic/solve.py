"""Solving a cone program."""

import functools
import importlib.util
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrs.conic import balance, central, driver, options, report, sensitivity
from jaxrs.conic.certificates import Proofs
from jaxrs.conic.driver import Outcome
from jaxrs.conic.equilibration import equilibrate
from jaxrs.conic.method import Start
from jaxrs.conic.options import Options, Settings
from jaxrs.conic.problem import Point, Problem
from jaxrs.conic.program import ConeProgram, entries, footprint, lane_entries, lower
from jaxrs.conic.scalings import Scalings
from jaxrs.conic.sensitivity import Solved
from jaxrs.conic.systems.general import CHOLESKY_LIMIT
from jaxrs.conic.termination import Componentwise
from jaxrs.runtime import checks, controls, deadline, memory
from jaxrs.runtime.compiled import stored_shapes
from jaxrs.runtime.context import device, fixed, is_plain, is_staged
from jaxrs.runtime.implicit import checked, with_derivative_of
from jaxrs.runtime.lanes import solver
from jaxrs.runtime.records import replace
from jaxrs.runtime.results import Result, alike, derivative_probe, failed_value, first_entries
from jaxrs.runtime.status import Status, code, has_answer, initial, is_solved, is_usable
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
    _whole: Array | None = None  # `x` with a program's hidden variables

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds nothing of the solver's, so that it can change."""
        return {**vars(self), "_metric": None}


def solve(
    program: ConeProgram,
    method: str = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    warm_start: Solution | None = None,
    *,
    verbose: bool = False,
    check_derivative: bool | ArrayLike = False,
    smoothing: ArrayLike | None = None,
    time_limit: float | None = None,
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
        smoothing: A number `mu`. The answer is unchanged, but its derivative is that of the minimiser
            of the objective less `mu` times the barrier of the non-negative, second-order and
            semidefinite cones. So a linear program has a derivative that is not zero.
        time_limit: Seconds, not counting compilation, after which the best point so far comes back.
            It is for plain calls alone.
        **unknown: Refused, with a list of the settings above.

    Returns:
        A `Solution`. Look at its `status` before its numbers.

    Raises:
        ValueError: If a setting is unknown or out of range, ADMM is asked for without float64, or
            `smoothing` for a program with no strictly feasible point.

    Example:
        >>> program = jaxrs.ConeProgram([[-1.0]], [-2.0], [3.0], cones=[jaxrs.Nonneg(1)])
        >>> round(float(jaxrs.solve(program).objective), 4)
        6.0
    """
    checks.require_known(unknown, [*Settings.__annotations__, "smoothing"])
    if not isinstance(program, ConeProgram):
        raise ValueError(f"program must be a jaxrs.ConeProgram, not {type(program).__name__}.")
    if jnp.ndim(program.c) != 1 or jnp.ndim(program.b) != 1:
        raise ValueError("program holds a batch; solve it with jax.vmap(jaxrs.solve).")
    if program.sparse and not (checks.has_float64() and importlib.util.find_spec("qdldl")):
        program = replace(program, sparse=False)
    rows, n = program.b.size, program.c.size
    subject = f"A program of {n:,} variables and {rows:,} rows"
    memory.require_numbers(footprint(program), subject, on_device=True)
    shown = n - program.hidden
    if (probe := derivative_probe(check_derivative, shown)) is not None:
        probe = checks.host(probe)[0].pad(probe, (0, program.hidden))

    def options_for(factorised: bool) -> Options:
        automatic = "admm" if checks.has_float64() and factorised else "pdhg"
        chosen = options.choose(automatic, method, tol, max_iter, verbose)
        chosen = controls.for_data(chosen if probe is None else controls.refining(chosen), program)
        return fixed(chosen)

    data, chosen = fixed(program), options_for(program.c.size <= CHOLESKY_LIMIT)
    plain = is_plain((data, chosen))
    warm = fixed(_warm(data, warm_start)) if plain or warm_start else None

    mu = None if smoothing is None else fixed(checks.as_float(smoothing, "smoothing", 0))
    if mu is not None:
        checks.require(checks.host(mu)[1] >= 0, "smoothing must be a number that is not negative.")
        mu = None if checks.concrete(mu) == 0 else mu

    def run(data: ConeProgram, chosen: Options) -> tuple[Solution, Solved]:
        first = chosen if mu is None else replace(chosen, aim=np.ones((), chosen.aim.dtype))
        attempt = functools.partial(_run, data, warm)
        found, solved = deadline.within(time_limit, (data, warm), attempt, first, program.c.size)
        found = replace(found, _metric=solved.outcome.metric)
        if mu is not None:
            inwards = functools.partial(central.run, data, solved._replace(mu=mu))
            solved = deadline.within(None, (data, solved, mu), inwards, chosen, program.c.size)
        return found, solved

    def on_cpu() -> tuple[Solution, Solved]:
        return run(data, options_for(True))

    def anywhere() -> tuple[Solution, Solved]:
        return run(replace(data, sparse=False), chosen)

    if program.sparse and is_staged():
        found, solved = jax.lax.platform_dependent(cpu=on_cpu, default=anywhere)
    else:
        found, solved = on_cpu() if program.sparse and device().platform == "cpu" else anywhere()
    if mu is not None:
        found = _require_interior(found, solved.outcome)
    values, size = (found.x, found.y, found.s, found.objective), entries(program)
    x, y, s, objective = with_derivative_of((sensitivity.implicit,), size, program, solved, values)
    residual = trusted = None
    if probe is not None:
        residual, trusted = checked(sensitivity.check, size, data, solved, probe)
    fields = {"derivative_residual": residual, "derivative_trusted": trusted}
    fields["_whole"] = found.x if program.hidden else None
    return replace(found, x=first_entries(x, shown), y=y, s=s, objective=objective, **fields)


def _require_interior(found: Solution, central: Outcome) -> Solution:
    xp, status, reached = checks.host(found.status, central.status)
    sound = ~is_usable(status) | is_solved(reached)
    checks.require(
        sound,
        "smoothing needs a strictly feasible point, and none was found. Write an equality as one, not "
        "as two inequalities; if there is such a point, raise smoothing or max_iter.",
    )
    status = xp.where(sound, status, code(Status.INVALID_INPUT))
    return replace(found, status=checks.on_device(status))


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
    whole = earlier.x if earlier._whole is None else earlier._whole
    x, s, y = (checks.as_float(v, "warm_start") for v in (whole, earlier.s, earlier.y))
    if not alike((x, s, y), like[:3]):
        raise ValueError("warm_start comes from a program of another size.")
    metric: Any = earlier._metric if alike(earlier._metric, like.metric) else cold.metric
    return _Warm(x, s, y, metric)


@solver(lane_entries)
def _run(program: ConeProgram, warm: _Warm | None, chosen: Options) -> tuple[Solution, Solved]:
    given, valid, infinite = lower(program)
    even = balance.of(given)
    problem = even.problem(given)
    scales, layout, start = equilibrate(problem), program.layout, None
    if warm is not None:
        rows = (jnp.where(infinite, 1.0, warm.s), jnp.where(infinite, 0.0, warm.y))
        point = Point(warm.x, *(layout.split(layout.gather(v)) for v in rows))
        known = trees.all_finite(warm.metric)
        metric = trees.where(known, warm.metric, problem.metric(scales.rows))
        start = Start(even.point(layout, point), metric)
    before = driver.blank(problem, scales, initial(valid))
    criteria = Componentwise(problem, scales, even.rotation, Proofs(given, scales, even))
    outcome = driver.run(problem, scales, criteria, start, before, chosen)
    claimed, claim = is_usable(outcome.status), (problem, outcome.point, chosen.tol)
    status = jnp.where(claimed & criteria.can_fall(*claim), code(Status.MAX_ITER), outcome.status)
    status = jnp.where(claimed & ~criteria.in_range(*claim), code(Status.OUTSIDE_DOMAIN), status)
    solved = Solved(even, scales, outcome._replace(status=status))
    if chosen.verbose:
        report.ending(status, outcome.iterations)
    return _solution(program, given, infinite, solved), solved


def _solution(program: ConeProgram, problem: Problem, infinite: Array, solved: Solved) -> Solution:
    """The outcome in the user's rows, with a certificate normalised. `problem` is not balanced."""
    layout, outcome = program.layout, solved.outcome
    status, point = outcome.status, outcome.point
    answered = has_answer(status)
    unbounded, infeasible = status == int(Status.UNBOUNDED), status == int(Status.INFEASIBLE)
    otherwise = jnp.where(answered, 1.0, jnp.nan)
    descent = jnp.where(unbounded, -1 / trees.dot(problem.c, point.x), otherwise)
    ascent = jnp.where(infeasible, -1 / trees.dot(problem.b, point.y), otherwise)
    point = trees.where(answered, solved.balance.point(layout, point, -1), point)
    y, s = ascent * layout.restore(point.y), descent * layout.restore(point.s)
    return Solution(
        descent * point.x,
        jnp.where(infinite & (program.b > 0) & (answered | infeasible), 0.0, y),
        jnp.where(infinite & answered, program.b, s),
        jnp.where(answered, outcome.figures[0], failed_value(status)),
        status,
        outcome.iterations,
    )
