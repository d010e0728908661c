"""The compiled part of a solve: build the program, iterate, and read off the decision."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrs.compiled import stored, stored_shapes
from jaxrs.conic import driver, report
from jaxrs.conic.driver import Outcome
from jaxrs.conic.lanes import in_lanes
from jaxrs.conic.method import Start
from jaxrs.conic.options import Options
from jaxrs.conic.results import alike, failed_value
from jaxrs.conic.status import Status, code, has_answer, initial
from jaxrs.conic.termination import OBJECTIVE_ALLOWANCE, OBJECTIVE_FLOOR
from jaxrs.context import in_context
from jaxrs.records import replace
from jaxrs.satisficing.assembly import Reformulation, assemble
from jaxrs.satisficing.guarantee import Guarantee
from jaxrs.satisficing.model import Model
from jaxrs.satisficing.question import Adversary, Question
from jaxrs_kernels import loops, trees

# A target is tried until the error has not halved for this many blocks. Only then is Z0 needed.
_TRIAL_BLOCKS = 12
# The passes of one solve. A question other than satisficing, or one that knows Z0, has only the last.
_TRIAL, _EMPIRICAL, _FINAL, _DONE = range(4)


class Answer(NamedTuple):
    """What a solve found, in the model's own units. Nothing here has a derivative."""

    x: Array
    k: Array
    value: Array
    status: Array
    iterations: Array
    start: Start
    outcome: Outcome


def reformulate(model: Model, question: Question) -> Reformulation:
    situation = model.situation(question)
    return assemble(situation, model.evaluation.blocks(situation))


@stored_shapes
def start_shapes(model: Model, question: Question) -> Start:
    problem, scales, *_ = reformulate(model, question)
    return Start(problem.origin(), problem.metric(scales.rows))


class _Pass(NamedTuple):
    number: Array
    z0: Array
    start: Start
    outcome: Outcome
    units: Array  # of the loss and of k
    spent: Array  # iterations on the question itself


def _iterate(
    model: Model, question: Question, start: Start, chosen: Options
) -> tuple[Outcome, Array]:
    """The passes of a solve, through one copy of the solver.

    Iterates cannot certify that a target is just below `Z0`, but comparing it with `Z0` can. A
    target that is solved needs no such proof, so the empirical problem is posed only after a trial
    has stalled. If the target is not below `Z0`, the trial is taken up where it stopped.
    """
    valid = model.valid() & jnp.isfinite(question.parameter)
    valid &= question.satisficing | (question.parameter >= 0)
    if question.adversary is not Adversary.ABSENT:
        valid &= model.evaluation.require_castable() | ~question.moving

    def one_pass(now: _Pass) -> _Pass:
        trial, aside = now.number == _TRIAL, now.number == _EMPIRICAL
        asked = replace(
            question,
            parameter=jnp.where(aside, 0.0, question.parameter),
            satisficing=question.satisficing & ~aside,
            moving=question.moving & ~aside,
        )
        posed = reformulate(model, asked)
        problem, scales = posed.problem, posed.scales
        if not alike(start, Start(problem.origin(), problem.metric(scales.rows))):
            raise ValueError("warm_start comes from another function or a model of another shape.")
        # Z0 is itself known only to the tolerance.
        size = jnp.maximum(jnp.abs(now.z0), OBJECTIVE_FLOOR * jnp.minimum(1.0, posed.loss_unit))
        slack = jnp.where(jnp.isfinite(size), OBJECTIVE_ALLOWANCE * chosen.tol * size, 0.0)
        status = initial(
            valid & trees.all_finite((problem.b[0], problem.c.shared)),
            asked.satisficing & (question.parameter + slack < now.z0),
        )
        options = replace(
            chosen,
            patience=jnp.where(trial, _TRIAL_BLOCKS, chosen.patience),
            aim=jnp.where(aside, 1.0, chosen.aim),
        )
        before = driver.blank(problem, scales, status, options)
        before = before._replace(iterations=jnp.where(aside, 0, now.spent))
        criteria = Guarantee(model.situation(asked), posed, model.evaluation.lower_bound())
        outcome = driver.run(problem, scales, criteria, now.start, before, options, ~aside)

        unsettled = has_answer(outcome.status) & (outcome.status != code(Status.SOLVED))
        z0 = jnp.where(
            outcome.status == code(Status.SOLVED), outcome.figures[0], failed_value(outcome.status)
        )
        return _Pass(
            jnp.where(aside, _FINAL, jnp.where(trial & unsettled, _EMPIRICAL, _DONE)).astype(
                jnp.int32
            ),
            jnp.where(aside, z0 * posed.loss_unit, now.z0),
            trees.where(aside, now.start, Start(outcome.refined, outcome.metric)),
            outcome,
            jnp.stack([posed.loss_unit, posed.fragility_unit]),
            jnp.where(aside, now.spent, outcome.iterations),
        )

    number = jnp.where(question.satisficing & jnp.isnan(question.z0), code(_TRIAL), code(_FINAL))
    zero, two = jnp.zeros_like(chosen.tol), jnp.zeros(2, chosen.tol.dtype)
    nothing = Outcome(start.point, *start, code(0), code(0), zero, zero, two)
    first = _Pass(number, question.z0.astype(zero.dtype), start, nothing, two, code(0))
    first = trees.batched_with(valid, first)
    last = loops.while_loop(lambda now: now.number != _DONE, one_pass, first)
    return last.outcome, last.units


@stored
@in_context
def run(model: Model, question: Question, start: Start | None, chosen: Options) -> Answer:
    """The answer to a question. A start of NaN, or none, is a cold start."""

    def member(model: Model, question: Question, start: Start | None, chosen: Options) -> Answer:
        start = start or trees.filled(start_shapes(model, question), jnp.nan)
        outcome, (loss_unit, fragility_unit) = _iterate(model, question, start, chosen)
        status, shared, (objective, rise) = outcome.status, outcome.point.x.shared, outcome.figures
        answered, failed = has_answer(status), failed_value(status)
        x = jnp.clip(shared[:-1], *model.decisions.bounds(model.n_x))
        k = jnp.maximum(shared[-1] + rise, 0.0) * fragility_unit
        if question.adversary is not Adversary.ABSENT:
            void = (status == code(Status.SOLVED)) & question.moving
            void &= ~jnp.asarray(model.evaluation.stays_exact(x, model.reachable()))
            status = jnp.where(void, code(Status.OUTSIDE_DOMAIN), status)
        if chosen.verbose:
            report.ending(status, outcome.iterations)
        return Answer(
            jnp.where(answered, x, jnp.nan),
            jnp.where(answered, k, jnp.abs(failed)),
            jnp.where(answered, objective * loss_unit, failed),
            status,
            outcome.iterations,
            outcome.start,
            outcome,
        )

    entries = model.samples.size * (10 if question.adversary is Adversary.ABSENT else 300)
    return in_lanes(member, entries)(model, question, start, chosen)
