"""The compiled part of a solve: build the program, iterate, and read off the decision."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrs.conic import driver, method, report
from jaxrs.conic.driver import Outcome
from jaxrs.conic.options import Options
from jaxrs.conic.termination import OBJECTIVE_ALLOWANCE
from jaxrs.runtime.compiled import stored, stored_shapes
from jaxrs.runtime.context import in_context
from jaxrs.runtime.lanes import in_lanes
from jaxrs.runtime.records import replace
from jaxrs.runtime.results import alike, failed_value
from jaxrs.runtime.status import Status, code, has_answer, initial
from jaxrs.satisficing.engine import Answer, Values, reported
from jaxrs.satisficing.model import Model
from jaxrs.satisficing.question import Adversary, Question
from jaxrs.satisficing.rules import forms
from jaxrs.satisficing.rules.assembly import Reformulation, assemble
from jaxrs.satisficing.rules.guarantee import Guarantee, drowned, value_size
from jaxrs_kernels import loops, trees

# A question is tried until the error has not halved for this many blocks. Only then is Z0 needed.
_TRIAL_BLOCKS = 12
# The passes of one solve.
_TRIAL, _EMPIRICAL, _FINAL, _DONE = range(4)
# Each move of the origin gains several digits, and more than these would chase a loss that is zero.
_MOST_MOVES = 4


class Start(NamedTuple):
    iterates: method.Start
    origin: Array  # of the decisions; NaN for their centre


class Solved(NamedTuple):
    outcome: Outcome
    origin: Array


def reformulate(model: Model, question: Question, origin: Array | None = None) -> Reformulation:
    situation = model.situation(question)._replace(origin=origin)
    return assemble(situation, forms.blocks(model.evaluation, situation))


def _cold(posed: Reformulation) -> Start:
    problem, scales, *_ = posed
    iterates = method.Start(problem.origin(), problem.metric(scales.rows))
    return Start(iterates, problem.c.shared[:-1])


@stored_shapes
def start_shapes(model: Model, question: Question) -> Start:
    return _cold(reformulate(model, question))


class _Pass(NamedTuple):
    number: Array
    moves: Array  # of the origin
    least: Array  # the least target that may be met, or NaN
    start: Start
    outcome: Outcome  # the best for the question itself, with the iterations spent on it
    values: Values


def _iterate(model: Model, question: Question, start: Start, chosen: Options) -> _Pass:
    """The passes of a solve, through one copy of the solver.

    Iterates cannot certify that a target is just below `Z0`, but comparing it with `Z0` can. A
    target that is solved needs no such proof, so the empirical problem is posed only after a trial
    has stalled. If the target is not below `Z0`, the trial is taken up where it stopped.

    A pass that ends far from its origin, by the units that it would have there, is made again from there.
    """
    valid = model.valid() & jnp.isfinite(question.parameter)
    valid &= question.satisficing | (question.parameter >= 0)
    if question.adversary is not Adversary.ABSENT:
        valid &= model.evaluation.require_castable() | ~question.moving
    movable = not model.decisions.is_compact

    def one_pass(now: _Pass) -> _Pass:
        trial, aside = now.number == _TRIAL, now.number == _EMPIRICAL
        asked = replace(
            question,
            parameter=jnp.where(aside, 0.0, question.parameter),
            satisficing=question.satisficing & ~aside,
            moving=question.moving & ~aside,
        )
        posed = reformulate(model, asked, now.start.origin if movable else None)
        problem, scales, units, *_ = posed
        if not alike(start, _cold(posed)):
            raise ValueError("warm_start comes from another function or a model of another shape.")
        status = initial(
            valid & trees.all_finite((problem.b[0], problem.c.shared)),
            asked.satisficing & (question.parameter < now.least),
        )
        options = replace(
            chosen,
            patience=jnp.where(trial, _TRIAL_BLOCKS, chosen.patience),
            aim=jnp.where(aside, 1.0, chosen.aim),
        )
        before = driver.blank(problem, scales, status)
        before = before._replace(iterations=jnp.where(aside, 0, now.outcome.iterations))
        criteria = Guarantee(model.situation(asked), posed)
        outcome = driver.run(problem, scales, criteria, now.start.iterates, before, options, ~aside)

        (objective, rise), shared = outcome.figures, outcome.point.x.shared
        x, value = units.decision(shared[:-1]), units.level + objective * units.loss
        k = jnp.maximum(shared[-1] + rise, 0.0) * posed.fragility_unit
        lost = (outcome.status == code(Status.SOLVED)) & drowned(model, asked, units, (x, k, value))
        outcome = outcome._replace(
            status=jnp.where(lost, code(Status.NUMERICAL_ERROR), outcome.status)
        )
        solved, answered = outcome.status == code(Status.SOLVED), has_answer(outcome.status)
        # Z0 is itself known only to the tolerance.
        doubt = OBJECTIVE_ALLOWANCE * chosen.tol * value_size(objective, units) * units.loss
        z0 = jnp.where(solved, value - doubt, failed_value(outcome.status))
        following = jnp.where(question.satisficing & jnp.isnan(now.least), _EMPIRICAL, _FINAL)
        number = jnp.where(aside, _FINAL, jnp.where(trial & answered & ~solved, following, _DONE))
        iterates = method.Start(outcome.refined, outcome.metric)
        # A pass that is taken up again may end further off than it began.
        worse = answered & ~solved & (now.outcome.error < outcome.error)
        earlier = now.outcome._replace(iterations=outcome.iterations)
        best = trees.where(worse, (earlier, now.values), (outcome, (x, k, value)))
        after = _Pass(
            number.astype(jnp.int32),
            now.moves,
            jnp.where(aside, z0, now.least),
            Start(trees.where(aside, now.start.iterates, iterates), now.start.origin),
            *trees.where(aside, (now.outcome, now.values), best),
        )
        if units.chart is None:
            return after
        far = units.chart.is_far(x)
        cold = Start(trees.filled(iterates, jnp.nan), x)
        stale = after.outcome._replace(error=jnp.full_like(outcome.error, jnp.inf))
        again = _Pass(now.number, now.moves + 1, now.least, cold, stale, after.values)
        return trees.where(far & answered & (now.moves < _MOST_MOVES), again, after)

    trying = movable | (question.satisficing & jnp.isnan(question.z0))
    zero, two = jnp.zeros_like(chosen.tol), jnp.zeros(2, chosen.tol.dtype)
    nothing = Outcome(start.iterates.point, *start.iterates, code(0), code(0), zero + jnp.inf, two)
    number, least = jnp.where(trying, code(_TRIAL), code(_FINAL)), question.z0.astype(zero.dtype)
    first = _Pass(number, code(0), least, start, nothing, (start.origin, zero, zero))
    return loops.while_loop(
        lambda now: now.number != _DONE, one_pass, trees.batched_with(valid, first)
    )


@stored
@in_context
def run(model: Model, question: Question, start: Start | None, chosen: Options) -> Answer:
    """The answer to a question. A start of NaN, or none, is a cold start."""

    def member(model: Model, question: Question, start: Start | None, chosen: Options) -> Answer:
        start = start or trees.filled(start_shapes(model, question), jnp.nan)
        last = _iterate(model, question, start, chosen)
        outcome, origin, (x, k, value) = last.outcome, last.start.origin, last.values
        x = jnp.clip(x, *model.decisions.bounds(model.n_variables))
        exact = model.evaluation.in_range(x, model.situation(question).points)
        if question.adversary is not Adversary.ABSENT:
            exact &= model.evaluation.stays_exact(x, model.reachable()) | ~question.moving
        void = (outcome.status == code(Status.SOLVED)) & ~jnp.asarray(exact)
        status = jnp.where(void, code(Status.OUTSIDE_DOMAIN), outcome.status)
        if chosen.verbose:
            report.ending(status, outcome.iterations)
        return Answer(
            *reported((x, k, value), outcome.status),
            status,
            outcome.iterations,
            Start(outcome.start, origin),
            Solved(outcome, origin),
        )

    entries = model.samples.size * (10 if question.adversary is Adversary.ABSENT else 300)
    return in_lanes(member, entries)(model, question, start, chosen)
