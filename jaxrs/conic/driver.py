"""The loop that both methods share: it owns the count, the tests and the status."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxrs.conic import report, termination
from jaxrs.conic.method import Progress, Start
from jaxrs.conic.options import Options
from jaxrs.conic.problem import Point, Problem, Scales
from jaxrs.conic.scalings import Scalings
from jaxrs.conic.status import RUNNING, Status, has_answer
from jaxrs_kernels import trees

_INACCURATE_FACTOR = 100.0
_REFINING_BLOCKS = 60


class Outcome(NamedTuple):
    point: Point  # the first that met the tolerance, else the best seen, or the certificate
    refined: Point  # the best seen, which is closer if the options aim below the tolerance
    metric: Scalings  # at the refined point
    status: Array
    iterations: Array
    tolerance: Array

    @property
    def start(self) -> Start:
        """For a later solve; NaN, which starts it cold, if this one has no answer."""
        return Start(trees.keep(has_answer(self.status), self.refined, jnp.nan), self.metric)


class _Loop(NamedTuple):
    state: Any
    outcome: Outcome
    best_error: Array
    milestone: Array
    stalled: Array
    steps: Array


def _code(status: int) -> Array:
    return jnp.asarray(int(status), jnp.int32)


def _examine(
    problem: Problem, scales: Scales, progress: Progress, certify: bool
) -> tuple[Point, termination.Errors, Array, Array]:
    """The candidate to report, its errors, and whether it is one of the two certificates."""
    no = jnp.asarray(False)
    if not certify:
        return progress.point, termination.examine(problem, scales, progress.point)[0], no, no
    drift = jax.lax.cond(progress.drifting, progress.drift, lambda: progress.point)

    # One loop over the two candidates, so that the tests are compiled once.
    def examine(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        left, *_ = carry
        candidate = trees.where(left == 2, drift, progress.point)
        errors, infeasible, unbounded = termination.examine(problem, scales, candidate)
        left = jnp.where(infeasible | unbounded, 0, left - 1)
        return left, candidate, errors, infeasible, unbounded

    blank = termination.Errors(*[scales.unit] * 4)
    first = (_code(1) + progress.drifting, progress.point, blank, no, no)
    first = trees.batched_with(progress.drifting, first)
    return jax.lax.while_loop(lambda carry: carry[0] > 0, examine, first)[1:]


def _iterate(
    problem: Problem,
    scales: Scales,
    start: Start | None,
    before: Outcome,
    options: Options,
    certify: bool,
) -> Outcome:
    """Run until a test passes. `before` is UNBOUNDED when only a feasible point is sought."""
    method = options.method
    seeking_point = before.status == _code(Status.UNBOUNDED)

    def advance(loop: _Loop) -> _Loop:
        done, answered = loop.steps, loop.outcome.status == _code(Status.SOLVED)
        steps = jnp.minimum(method.steps_per_check, options.max_iter - done)
        state, progress = method.advance(problem, scales, loop.state, steps, loop.stalled)
        point, errors, infeasible, unbounded = _examine(problem, scales, progress, certify)
        error = jnp.where(seeking_point, errors.primal, errors.worst)
        if options.verbose:
            report.row(method, done, done + steps, errors)
        solved = (error <= options.tol) & ~infeasible & ~unbounded
        best_error = jnp.fmin(error, loop.best_error)
        exhausted = (done + steps >= options.deadline) | ~jnp.isfinite(errors.objective)
        close = best_error <= _INACCURATE_FACTOR * options.tol
        status = jnp.select(
            [solved, infeasible, unbounded, exhausted & close, exhausted],
            [
                _code(Status[name])
                for name in ("SOLVED", "INFEASIBLE", "UNBOUNDED", "INACCURATE", "MAX_ITER")
            ],
            _code(RUNNING),
        )
        better = (error < loop.best_error) | ((infeasible | unbounded) & ~answered)
        best, metric = trees.where(better, (point, progress.metric), loop.outcome[1:3])
        point, status, iterations = trees.where(
            answered,
            (loop.outcome.point, loop.outcome.status, loop.outcome.iterations),
            (best, status, done + steps),
        )
        advanced = error < 0.5 * loop.milestone
        return _Loop(
            state,
            Outcome(point, best, metric, status, iterations, options.tol),
            best_error,
            jnp.where(advanced, error, loop.milestone),
            jnp.where(advanced, 0, loop.stalled + 1),
            done + steps,
        )

    rounding = jnp.finfo(scales.unit.dtype).eps ** (2 / 3)
    aim = jnp.clip(options.aim * options.tol, jnp.minimum(rounding, options.tol))

    def unfinished(loop: _Loop) -> Array:
        allowed = 2 * loop.outcome.iterations + _REFINING_BLOCKS * method.steps_per_check
        refining = (loop.outcome.status == _code(Status.SOLVED)) & (loop.best_error > aim)
        refining &= loop.steps < jnp.minimum(allowed, options.max_iter)
        return (loop.outcome.status == RUNNING) | refining

    far = jnp.full_like(scales.unit, jnp.inf)
    outcome = before._replace(status=jnp.where(seeking_point, _code(RUNNING), before.status))
    loop = _Loop(
        method.init(problem, scales, start), outcome, far, far, _code(0), before.iterations
    )
    return jax.lax.while_loop(unfinished, advance, trees.batched_with(seeking_point, loop)).outcome


def run(
    problem: Problem,
    scales: Scales,
    start: Start | None,
    verdict: Array,
    options: Options,
    certify: bool = True,
) -> Outcome:
    """Solve one problem, unless `verdict` is a status already. Nothing here is differentiated.

    A ray of descent shows only that there is no optimum. So when one turns up, a second pass with
    no linear objective decides between UNBOUNDED and INFEASIBLE. Where an optimum is known to
    exist, `certify=False` saves compiling all of that.
    """
    cold = Start(problem.origin(), problem.metric(scales.rows))

    def warm(allowed: Array | bool) -> Start | None:
        return start and trees.where(trees.all_finite(start) & allowed, start, cold)

    def one_pass(carry: tuple[Outcome, Array]) -> tuple[Outcome, Array]:
        before, passes = carry
        again = passes > 0
        posed = eqx.tree_at(lambda p: p.c, problem, trees.keep(~again, problem.c))
        after = _iterate(posed, scales, warm(~again), before, options, certify)
        feasible = again & (after.status == _code(Status.SOLVED))
        after = trees.where(feasible, before._replace(iterations=after.iterations), after)
        undecided = again & has_answer(after.status)
        status = jnp.where(undecided, _code(Status.MAX_ITER), after.status)
        return after._replace(status=status), passes + 1

    def unfinished(carry: tuple[Outcome, Array]) -> Array:
        outcome, passes = carry
        return (passes == 0) | ((passes == 1) & (outcome.status == _code(Status.UNBOUNDED)))

    first = Outcome(cold.point, *cold, verdict.astype(jnp.int32), _code(0), options.tol)
    if certify:
        carry = trees.batched_with(verdict == RUNNING, (first, _code(0)))
        outcome, _ = jax.lax.while_loop(unfinished, one_pass, carry)
    else:
        outcome = _iterate(problem, scales, warm(True), first, options, certify)
    if options.verbose:
        report.ending(outcome.status, outcome.iterations)
    return outcome
