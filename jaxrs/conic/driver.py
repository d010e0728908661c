"""The loop that both methods share: it owns the count, the tests and the status."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxrs.conic import report
from jaxrs.conic.method import Start
from jaxrs.conic.options import Options
from jaxrs.conic.problem import Point, Problem, Scales
from jaxrs.conic.scalings import Scalings
from jaxrs.conic.termination import Criteria
from jaxrs.runtime.status import INACCURATE_FACTOR, RUNNING, Status, code, has_answer, is_solved
from jaxrs_kernels import loops, trees

_REFINING_STEPS = 900  # that refinement may take beyond as many as the solve itself


class Outcome(NamedTuple):
    point: Point  # the first that met the tolerance, else the best seen, or the certificate
    refined: Point  # the best seen, which is closer if the options aim below the tolerance
    metric: Scalings  # at the refined point
    status: Array
    iterations: Array
    error: Array  # of the refined point
    figures: Array  # the `objective` and the `repair` that the criteria found at `point`

    @property
    def start(self) -> Start:
        """For a later solve; NaN, which starts it cold, if this one has no answer."""
        return Start(trees.keep(has_answer(self.status), self.refined, jnp.nan), self.metric)


class _Loop(NamedTuple):
    state: Any
    outcome: Outcome
    milestone: Array  # the measure of progress when it last halved
    stalled: Array  # blocks since then
    steps: Array
    going: Array


def blank(problem: Problem, scales: Scales, status: Array) -> Outcome:
    """The outcome before any iteration."""
    origin, far = problem.origin(), jnp.full_like(scales.unit, jnp.inf)
    metric, figures = problem.metric(scales.rows), jnp.zeros(2, far.dtype)
    return Outcome(origin, origin, metric, status, code(0), far, figures)


def _iterate(
    problem: Problem,
    scales: Scales,
    criteria: Criteria,
    start: Start | None,
    before: Outcome,
    options: Options,
) -> Outcome:
    """Run until a test passes. `before` is UNBOUNDED when only a feasible point is sought."""
    method, tol = options.method, options.tol
    seeking_point = before.status == code(Status.UNBOUNDED)
    aim = jnp.clip(options.aim * tol, jnp.minimum(jnp.finfo(tol.dtype).eps ** (2 / 3), tol))

    def advance(loop: _Loop) -> _Loop:
        done, outcome = loop.steps, loop.outcome
        answered = is_solved(outcome.status)
        steps = jnp.minimum(method.steps_per_check, options.max_iter - done)
        state, progress = method.advance(problem, scales, loop.state, steps, loop.stalled)
        point, errors = progress.point, criteria.errors(problem, progress.point, tol)
        if options.verbose:
            report.row(method.name, done, done + steps, errors)
        optimality = jnp.where(seeking_point, 0.0, jnp.maximum(errors.dual, errors.gap))
        error = jnp.maximum(errors.primal, optimality)
        better = error < outcome.error
        best_error = jnp.where(better, error, outcome.error)

        stalled = jnp.where(errors.progress < 0.5 * loop.milestone, 0, loop.stalled + 1)
        finite = jnp.isfinite(errors.objective)
        status = jnp.where(finite, code(Status.MAX_ITER), code(Status.NUMERICAL_ERROR))
        status = jnp.where(best_error <= INACCURATE_FACTOR * tol, code(Status.INACCURATE), status)
        status = jnp.where(error <= tol, code(Status.SOLVED), status)
        if criteria.certifies:
            ray = loops.when(progress.drifting, progress.drift, progress.point)
            ray, infeasible, descending = criteria.certificate(problem, ray)
            proven = (infeasible | descending) & ~answered
            proof = jnp.where(infeasible, code(Status.INFEASIBLE), code(Status.UNBOUNDED))
            status, point = trees.where(proven, (proof, ray), (status, point))
            better |= proven
        best, metric = trees.where(
            better, (point, progress.metric), (outcome.refined, outcome.metric)
        )
        point, status, iterations = trees.where(
            answered,
            (outcome.point, outcome.status, outcome.iterations),
            (best, status, done + steps),
        )
        figures = jnp.stack([errors.objective, errors.repair])
        figures = jnp.where(better & ~answered, figures, outcome.figures)
        refining = (best_error > aim) & (done + steps < 2 * iterations + _REFINING_STEPS)
        hopeful = has_answer(status) & finite & (stalled < options.patience)
        going = jnp.where(is_solved(status), refining, hopeful)
        return _Loop(
            state,
            Outcome(point, best, metric, status, iterations, best_error, figures),
            jnp.where(stalled == 0, errors.progress, loop.milestone),
            stalled,
            done + steps,
            going & (done + steps < options.max_iter),
        )

    def unfinished(loop: _Loop) -> Array:
        return loop.going & ((loop.steps == before.iterations) | ~options.halted)

    far, state = jnp.full_like(scales.unit, jnp.inf), method.init(problem, scales, start)
    going = seeking_point | (before.status == RUNNING)
    loop = _Loop(state, before._replace(error=far), far, code(0), before.iterations, going)
    return loops.while_loop(unfinished, advance, trees.batched_with(seeking_point, loop)).outcome


def run(
    problem: Problem,
    scales: Scales,
    criteria: Criteria,
    start: Start | None,
    before: Outcome,
    options: Options,
    warm: Array | bool = True,
) -> Outcome:
    """Solve one problem, unless `before` has a status already. Nothing here is differentiated.

    The start is used where `warm` holds, and it has no NaN.

    A ray of descent shows only that there is no optimum. So when one turns up, a second pass with
    no linear objective decides between UNBOUNDED and INFEASIBLE.
    """
    cold = Start(problem.origin(), problem.metric(scales.rows))

    def starting(allowed: Array | bool) -> Start | None:
        return start and trees.where(trees.all_finite(start.point) & allowed, start, cold)

    if not criteria.certifies:
        return _iterate(problem, scales, criteria, starting(warm), before, options)

    def one_pass(carry: tuple[Outcome, Array]) -> tuple[Outcome, Array]:
        before, passes = carry
        again = passes > 0
        posed = eqx.tree_at(lambda p: p.c, problem, trees.keep(~again, problem.c))
        after = _iterate(posed, scales, criteria, starting(warm & ~again), before, options)
        feasible = again & is_solved(after.status)
        after = trees.where(feasible, before._replace(iterations=after.iterations), after)
        undecided = again & has_answer(after.status)
        status = jnp.where(undecided, code(Status.MAX_ITER), after.status)
        return after._replace(status=status), passes + 1

    def unfinished(carry: tuple[Outcome, Array]) -> Array:
        outcome, passes = carry
        return (passes == 0) | ((passes == 1) & (outcome.status == code(Status.UNBOUNDED)))

    carry = trees.batched_with(before.status == RUNNING, (before, code(0)))
    return loops.while_loop(unfinished, one_pass, carry)[0]
