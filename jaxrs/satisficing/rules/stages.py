"""The compiled part of a solve: build the program, iterate, and read off the decision.

Iterates cannot certify that a target is just below `Z0`, but comparing it with `Z0` can. A target that
is solved needs no such proof. So a solve has up to three passes, through one copy of the solver:

1. the *trial* runs until it stalls;
2. the *empirical* pass finds `Z0`;
3. the *final* pass takes the trial up where it stopped, unless the target is below `Z0`.

A pass that ends far from its origin, by the units that it would have there, is made again from there.
So is one whose `k` gives the ridge another weight, and a trial that stalls among `dear_slacks`.
If the target then does not bind, a *loosened* pass finds the least worst-case loss at the same `k`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrs.conic import driver, method, report
from jaxrs.conic.driver import Outcome
from jaxrs.conic.options import Options
from jaxrs.conic.termination import OBJECTIVE_ALLOWANCE
from jaxrs.runtime.compiled import stored_shapes
from jaxrs.runtime.lanes import solver
from jaxrs.runtime.records import replace
from jaxrs.runtime.results import failed_value
from jaxrs.runtime.status import Status, code, has_answer, initial, is_solved
from jaxrs.satisficing.engine import Answer, Values, reported
from jaxrs.satisficing.lowering.instance import Instance, Units
from jaxrs.satisficing.lowering.records import SumOfMaxima
from jaxrs.satisficing.question import Adversary, Question
from jaxrs.satisficing.rules import casting, dear_slacks, forms
from jaxrs.satisficing.rules.assembly import Reformulation, assemble
from jaxrs.satisficing.rules.guarantee import Guarantee, negligible_k, top_multipliers, value_size
from jaxrs_kernels import loops, trees

_TRIAL, _EMPIRICAL, _FINAL, _LOOSENED, _DONE = range(5)
_TRIAL_BLOCKS = 12  # the trial has stalled once its error has not halved for this many blocks
# Each move of the origin gains several digits, and more than these would chase a loss that is zero.
_MOST_MOVES = 4
# The ridge's weight has settled once it changes by less than so many roots of the tolerance, or has
# changed so often.
_SETTLED, _MOST_WEIGHTS = 3.0, 8
# The numbers that an iteration touches for each one in the samples, without and with rules for each.
_ENTRIES, _ENTRIES_WITH_RULES = 10, 300


class Start(NamedTuple):
    iterates: method.Start
    origin: Array  # a decision and a `k` near the solution; NaN where none is known


class Solved(NamedTuple):
    outcome: Outcome
    origin: Array
    ridge: Array  # its weight
    loosened: Array  # whether the outcome is that of the robust question at the outer radius


def reformulate(
    instance: Instance, origin: Array | None = None, ridge: Array | float = 0.0
) -> Reformulation:
    if origin is not None:
        x = None if instance.decisions.compact else origin[:-1]
        instance = instance._replace(origin=x, near_k=origin[-1])
    return assemble(instance, forms.blocks(instance), ridge)


@stored_shapes
def start_shapes(instance: Instance) -> Start:
    problem, scales, *_ = reformulate(instance)
    iterates = method.Start(problem.origin(), problem.metric(scales.rows))
    return Start(iterates, jnp.append(instance.decisions.centre, 0.0))


class _State(NamedTuple):
    number: Array  # of the next pass
    moves: Array  # of the origin
    least: Array  # the least target that may be met, or NaN
    start: Start
    outcome: Outcome  # the best for the question itself, with the iterations spent on it
    values: Values
    ridge: Array  # its weight
    weighings: Array
    loosened: Array


class _Pass(NamedTuple):
    outcome: Outcome
    values: Values
    units: Units
    slack: Array  # whether the target's multiplier is as good as zero
    negligible: Array  # in `k`
    estimate: Array  # of `k`, with no repair


def unless(empirical: Any, question: Question) -> Question:
    """The question, or where the flag holds, the empirical one in the same program."""
    asked = ~jnp.asarray(empirical)
    return replace(
        question,
        parameter=jnp.where(asked, question.parameter, 0.0),
        satisficing=question.satisficing & asked,
        moving=question.moving & asked,
    )


def _solve(instance: Instance, state: _State, chosen: Options) -> _Pass:
    """One pass. The empirical and the loosened one start cold, and have counts of their own."""
    empirical, loosened = state.number == _EMPIRICAL, state.number == _LOOSENED
    given, apart = instance.question.loosened(loosened, instance.outer_radius), empirical | loosened
    question = unless(empirical, given)
    asked = instance._replace(question=question)
    posed = reformulate(asked, state.start.origin, jnp.where(empirical, 0.0, state.ridge))
    problem, scales, units, *_ = posed
    status = initial(
        instance.is_sound() & trees.all_finite((problem.b[0], problem.c.shared)),
        question.satisficing & (given.parameter < state.least),
    )
    options = replace(
        chosen,
        patience=jnp.where((state.number == _TRIAL) | loosened, _TRIAL_BLOCKS, chosen.patience),
        aim=jnp.where(empirical, 1.0, chosen.aim),
    )
    before = driver.blank(problem, scales, status)
    before = before._replace(iterations=jnp.where(apart, 0, state.outcome.iterations))
    criteria, start = Guarantee(asked, posed), state.start.iterates
    outcome = driver.run(problem, scales, criteria, start, before, options, ~apart)

    (objective, rise), shared = outcome.figures, outcome.point.x.shared
    k = jnp.maximum(shared[-1] + rise, 0.0) * posed.fragility_unit
    values = units.decision(shared[: instance.n_x]), k, units.level + objective * units.loss
    lost = casting.is_lost_in_rounding(asked, units, values)
    status = jnp.where(
        lost & is_solved(outcome.status), code(Status.NUMERICAL_ERROR), outcome.status
    )
    k = jnp.where(jnp.isfinite(outcome.error) & ~lost, k, jnp.inf)  # else nothing could be judged
    values = values[0], k, values[2]
    multiplier = top_multipliers(problem, outcome.point)[0]
    worth = multiplier * posed.fragility_unit * instance.outer_radius**instance.power
    slack = question.satisficing & (worth < units.loss)
    negligible = negligible_k(posed, k, chosen.tol)
    estimate = shared[-1] * posed.fragility_unit
    return _Pass(outcome._replace(status=status), values, units, slack, negligible, estimate)


def _stalled(found: _Pass, chosen: Options) -> Array:
    unsolved = ~is_solved(found.outcome.status)
    return unsolved & (found.outcome.iterations < chosen.max_iter) & ~chosen.halted


def _after_final(state: _State, found: _Pass) -> _State:
    """A pass that is taken up again may end further off than it began, and then the earlier one counts."""
    outcome = found.outcome
    unsolved = has_answer(outcome.status) & ~is_solved(outcome.status)
    earlier = state.outcome._replace(iterations=outcome.iterations), state.values
    best = trees.where(unsolved & (state.outcome.error < outcome.error), earlier, found[:2])
    start = Start(method.Start(outcome.refined, outcome.metric), state.start.origin)
    return state._replace(number=code(_DONE), start=start, outcome=best[0], values=best[1])


def _after_trial(state: _State, found: _Pass, question: Question) -> _State:
    stalled = has_answer(found.outcome.status) & ~is_solved(found.outcome.status)
    needs_z0 = question.satisficing & jnp.isnan(state.least)
    following = jnp.where(needs_z0, code(_EMPIRICAL), code(_FINAL))
    return _after_final(state, found)._replace(number=jnp.where(stalled, following, code(_DONE)))


def _after_empirical(state: _State, found: _Pass, tol: Array) -> _State:
    """`Z0` is itself known only to the tolerance."""
    outcome, (_, _, z0), units, *_ = found
    uncertainty = OBJECTIVE_ALLOWANCE * tol * value_size(outcome.figures[0], units) * units.loss
    solved = is_solved(outcome.status)
    least = jnp.where(solved, z0 - uncertainty, failed_value(outcome.status))
    return state._replace(number=code(_FINAL), least=least)


def _after_loosened(state: _State, found: _Pass, instance: Instance) -> _State:
    """Its answer counts if it meets the target with no more `k`."""
    (_, k, value), outcome = found.values, found.outcome
    meets = value - k * instance.outer_radius**instance.power <= instance.question.parameter
    better = is_solved(outcome.status) & meets & (k <= state.values[1] + found.negligible)
    iterations = state.outcome.iterations + outcome.iterations
    outcome, values = trees.where(better, found[:2], (state.outcome, state.values))
    outcome = outcome._replace(iterations=iterations)
    return state._replace(number=code(_DONE), outcome=outcome, values=values, loosened=better)


def _once_solved(found: _Pass, after: _State, instance: Instance, tol: Array) -> _State:
    """What follows a trial or a final pass that is solved."""
    x, k, _ = found.values
    ridge = instance.question.ridge * (k > found.negligible) * k / instance.ridge.size(x)
    unsettled = jnp.abs(ridge - after.ridge) > _SETTLED * jnp.sqrt(tol) * ridge
    unsettled &= after.weighings < _MOST_WEIGHTS
    stale = after.outcome._replace(error=jnp.full_like(k, jnp.inf))
    again = after._replace(number=code(_FINAL), outcome=stale, ridge=ridge)
    again = again._replace(weighings=after.weighings + 1)
    following = after._replace(number=jnp.where(found.slack, code(_LOOSENED), after.number))
    solved = is_solved(found.outcome.status)
    return trees.where(solved, trees.where(unsettled, again, following), after)


def _with_origin_near(state: _State, found: _Pass, after: _State, retry: Array | bool) -> _State:
    """`after`, or the same pass again, cold, from the decision that it found; to `retry`, from its `k` too."""
    x, outcome, chart = found.values[0], found.outcome, found.units.chart
    far = retry if chart is None else retry | chart.is_far(x)
    if far is False:
        return after
    far &= has_answer(outcome.status) & (state.moves < _MOST_MOVES)
    k = jnp.where(retry, found.estimate, state.start.origin[-1])
    cold = Start(trees.filled(state.start.iterates, jnp.nan), jnp.append(x, k))
    stale = after.outcome._replace(error=jnp.full_like(outcome.error, jnp.inf))
    again = state._replace(moves=state.moves + 1, start=cold, outcome=stale, values=after.values)
    return trees.where(far, again, after)


def _iterate(instance: Instance, start: Start, chosen: Options) -> _State:
    question, dear = instance.question, dear_slacks.has_any(instance)

    def one_pass(state: _State) -> _State:
        found = _solve(instance, state, chosen)
        after = _after_final(state, found)
        after = trees.where(state.number == _TRIAL, _after_trial(state, found, question), after)
        empirical = _after_empirical(state, found, chosen.tol)
        after = _once_solved(found, after, instance, chosen.tol)
        after = trees.where(state.number == _EMPIRICAL, empirical, after)
        retry = dear and (state.number == _TRIAL) & question.satisficing & _stalled(found, chosen)
        after = _with_origin_near(state, found, after, retry)
        loosened = _after_loosened(state, found, instance)
        return trees.where(state.number == _LOOSENED, loosened, after)

    # With no use for `Z0`, and no origin to move, nothing would follow a trial but the same again.
    movable = dear or not instance.decisions.compact
    trying = movable | (question.satisficing & jnp.isnan(question.z0))
    zero, two = jnp.zeros_like(chosen.tol), jnp.zeros(2, chosen.tol.dtype)
    nothing = Outcome(start.iterates.point, *start.iterates, code(0), code(0), zero + jnp.inf, two)
    number, least = jnp.where(trying, code(_TRIAL), code(_FINAL)), question.z0.astype(zero.dtype)
    values, no = (start.origin[:-1], zero, zero), jnp.asarray(False)
    first = _State(number, code(0), least, start, nothing, values, zero, code(0), no)
    first = trees.batched_with(instance.is_sound(), first)
    return loops.while_loop(lambda state: state.number != _DONE, one_pass, first)


def entries(instance: Instance) -> int:
    absent = instance.question.adversary is Adversary.ABSENT
    few = absent or isinstance(instance.evaluation, SumOfMaxima)
    return (_ENTRIES if few else _ENTRIES_WITH_RULES) * instance.points.size


@solver(entries)
def run(instance: Instance, start: Start | None, chosen: Options) -> Answer:
    """The answer to a question. A start of NaN, or none, is a cold start."""
    last = _iterate(instance, start or trees.filled(start_shapes(instance), jnp.nan), chosen)
    outcome, origin, (x, k, value) = last.outcome, last.start.origin, last.values
    x = jnp.clip(x, *instance.decisions.bounds)
    void = is_solved(outcome.status) & ~casting.is_exact(instance, x)
    status = jnp.where(void, code(Status.OUTSIDE_DOMAIN), outcome.status)
    if chosen.verbose:
        report.ending(status, outcome.iterations)
    return Answer(
        *reported((x, k, value), outcome.status),
        status,
        outcome.iterations,
        Start(trees.where(last.loosened, last.start.iterates, outcome.start), origin),
        Solved(outcome, origin, last.ridge, last.loosened),
        (status == code(Status.INFEASIBLE)) & jnp.isfinite(last.least),
    )
