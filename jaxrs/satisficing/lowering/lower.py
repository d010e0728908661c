"""A model and a question as an `Instance`.

Each part is worked out in NumPy if its data are concrete, and in JAX if they are traced. So a plain
call compiles nothing here, and derivatives in the user's data follow by the chain rule.
"""

from typing import Any

import numpy as np

from jaxrs import losses
from jaxrs.runtime import checks
from jaxrs.runtime.compiled import stored
from jaxrs.runtime.context import fixed, is_placed, traced_leaves
from jaxrs.runtime.implicit import INWARD, when_differentiated
from jaxrs.runtime.records import Static, replace
from jaxrs.satisficing import evaluations, penalties, sets
from jaxrs.satisficing.evaluations import Composite, MaxAffine, QuadraticForm
from jaxrs.satisficing.lowering import corners, records, ties
from jaxrs.satisficing.lowering.instance import Instance
from jaxrs.satisficing.model import Model
from jaxrs.satisficing.question import Adversary, Question
from jaxrs.satisficing.recourse import Recourse
from jaxrs.satisficing.transshipment import Transshipment
from jaxrs_kernels.precision import precise

AUDIT = "audit"  # in place of a rule: the loss itself, as the largest of some scalar ones
# A maximum's slopes get shared variables while there are at most so many. Beyond, the dense system in
# those costs more than rules for each sample do.
_MOST_SHARED_SLOPES = 256
_KINDS = {penalties.L1: "l1", penalties.UpwardL1: "upward", penalties.LInf: "linf"}


def _samples(model: Model) -> tuple[Any, Any]:
    """The samples and their weights, which are positive and sum to one.

    A sample of no weight would leave its rows with no multiplier, and might lie anywhere. So it becomes
    a copy of the heaviest, whose weight the copies share.
    """
    if model.sample_weight is None:
        return model.samples, model.weights()
    xp, weights = checks.host(model.sample_weight)
    if xp is not np:
        inside = fixed(model.support).contains(fixed(model.samples))
        weights += when_differentiated(weights, INWARD / weights.size) * ((weights == 0) & inside)
    heaviest, idle = xp.argmax(weights), ~(weights > 0)
    shared = idle | (np.arange(idle.size) == heaviest)
    weights = xp.where(shared, weights[heaviest] / xp.sum(shared), weights)
    _, samples, source = checks.host(model.samples, xp.where(idle, heaviest, np.arange(idle.size)))
    return samples[source], weights / xp.sum(weights)


def _scale_and_rooms(model: Model) -> tuple[Any, Any]:
    xp, scale = checks.host(model.scale())
    if xp is not np:
        scale += when_differentiated(scale, INWARD) * (scale == 0) * fixed(scale.max())
        scale = model.movable(scale)
    xp, scale, rooms = checks.host(scale, model.rooms())
    finite, moves = xp.isfinite(rooms), (scale > 0)[None, None]
    rooms = xp.where(finite, rooms, 0.0)
    if traced_leaves((model.samples, model.support)):
        step = when_differentiated((model.samples, model.support), INWARD)
        rooms += step * (rooms == 0) * fixed(rooms.max(axis=(0, 1), keepdims=True))
    scaled = xp.where(moves, rooms / xp.where(moves, scale[None, None], 1.0), 0.0)
    return scale, xp.where(finite | ~moves, scaled, np.inf)


def _question(question: Question, model: Model) -> Question:
    """A radius of zero leaves `k` free to be anything large, and the derivative with it."""
    if question.satisficing or not traced_leaves(question.parameter):
        return question
    xp, samples, scale = checks.host(*fixed((model.samples, model.scale())))
    spread = xp.where(xp.ptp(samples, axis=0) > 0, xp.ptp(samples, axis=0), xp.abs(samples[0]))
    length = xp.max(spread / xp.where(scale > 0, scale, np.inf))
    length = xp.where(length > 0, length, 1.0)
    if question.adversary is Adversary.LIMITED:
        length = length**model.penalty.power
    step = when_differentiated(question.parameter, INWARD) * (question.parameter == 0) * length
    return replace(question, parameter=question.parameter + step)


def _decisions(region: sets.Set, n: int) -> records.Decisions:
    parts = region.constraints(n), region.bounds(n), fixed(region).centre(n)
    return records.Decisions(*parts, np.bool_(region.is_compact), region.is_compact)


def _support(model: Model) -> records.Support:
    region, n = model.support, model.samples.shape[1]
    bounds = fixed(model).reachable().bounds(n)
    if isinstance(region, sets.Ball):
        return records.Support(bounds, ball=(region.center, region.radius))
    if region.is_box or not region.is_polyhedral:
        return records.Support(bounds, whole=isinstance(region, sets.Reals))
    return records.Support(bounds, sides=sets.inequalities(region, n))


def _penalty(penalty: penalties.Penalty, n: int) -> Any:
    if isinstance(penalty, penalties.Norm):
        return records.Norm(penalty.budget(n), _KINDS.get(type(penalty), "budgeted"))
    if isinstance(penalty, penalties.Linear):
        return penalty.dual_ball(n)
    return records.Euclidean(penalty.power, penalty.scale is not None)


def _separates(model: Model, adversary: Adversary) -> bool:
    """Whether each coordinate of a piecewise linear loss has a worst move of its own."""
    by_coordinate = model.support.is_box and isinstance(model.penalty, penalties.L1)
    return adversary is Adversary.ABSENT or (adversary is Adversary.PRICED and by_coordinate)


def _evaluation(model: Model, adversary: Adversary, rule: str | None) -> Any:
    given, n_z = model.evaluation, model.samples.shape[1]
    if isinstance(given, Composite):
        if rule in ("exact", AUDIT):
            return records.ScalarLoss(given.loss, given.argument, given.endless and rule != AUDIT)
        if given.rule == "auto":
            given = given.cast(model.decisions, model.reachable())
        affine = records.Rule(str(rule), given.directions if rule == "tight" else None)
        return records.CastLoss(given.loss, given.argument, given.domain, affine)
    if isinstance(given, MaxAffine):
        if rule == AUDIT:
            return records.ScalarLoss(losses.Exponential(0.0), given.pieces, False)
        if _separates(model, adversary) and given.pieces.outputs * n_z <= _MOST_SHARED_SLOPES:
            tensor = checks.host(given.pieces.tensor)[1]
            return records.SumOfMaxima(tensor[:, None], np.eye(n_z)[None])
        return records.Maximum(given.pieces)
    if isinstance(given, QuadraticForm):
        return records.Squares(given.residual, given.linear)
    if isinstance(given, Recourse):
        separate = given.loss is None and _separates(model, adversary)
        if given.parts is not None and separate and corners.suffice(model):
            return records.SumOfMaxima(given.pieces(), fixed(given.parts.coordinates))
        affine = records.Rule(str(rule), given.directions if rule == "tight" else None)
        parts = given.B, given.d, given.rhs, given.layout, given.prices, given.usual
        return records.TwoStage(*parts, given.loss, given.domain, affine)
    if isinstance(given, Transshipment):
        affine = records.Rule(str(rule), np.ones(n_z) if rule == "tight" else None)
        return records.Network(given.order_cost, given.costs, affine)
    return given  # a class from outside, which brings its own reformulation


def _is_sound(model: Model, record: Any, moving: Static) -> checks.Flag:
    """Raise `ValueError` for concrete data that the engine cannot take; for traced data, a flag."""
    valid, evaluation = model.valid(), model.evaluation
    if not moving.value:
        return valid
    if isinstance(record, records.ScalarLoss) and isinstance(evaluation, Composite):
        return valid & checks.require(
            evaluation.has_worst_case(model.decisions, model.reachable()),
            'With rule="exact", a side of the support may be infinite only where the loss is '
            "Lipschitz, as Huber and LogExp are. Bound the support.",
        )
    if isinstance(record, records.CastLoss | records.TwoStage) and record.loss and record.domain:
        return valid & evaluations.require_depth(record.loss, record.domain)
    return valid


_is_sound_if_traced = stored(_is_sound)


@precise
def _instance(model: Model, question: Question, rule: str | None, moving: bool) -> Instance:
    record = _evaluation(model, question.adversary, rule)
    is_sound = _is_sound_if_traced if traced_leaves(model) else _is_sound
    valid = is_sound(fixed(model), fixed(record), Static(moving))
    samples, weights = _samples(model)
    model = replace(model, samples=samples, sample_weight=weights)
    scale, rooms = _scale_and_rooms(model)
    ridge, radii = ties.ridge(model, rooms), ties.outer_radii(model)
    instance = Instance(
        checks.host(model.points())[1],
        weights,
        scale,
        rooms,
        _decisions(model.decisions, model.n_variables),
        _support(model),
        _penalty(model.penalty, samples.shape[1]),
        record,
        question,
        valid,
        ridge,
        *radii,
    )
    if isinstance(model.evaluation, Recourse) and not model.evaluation.complete:
        return corners.served(instance, model, model.evaluation)
    return instance


@stored
def _in_place(model: Model, question: Question, options: Static) -> Instance:
    return _instance(model, question, *options.value)


def lower(model: Model, question: Question, rule: str | None) -> Instance:
    """The instance for the rule that `choice` picked, or for the audit.

    Raises:
        ValueError: If concrete data are not sound, or the loss has no worst case on the support.
    """
    question, moving = _question(question, model), bool(question.moving) and rule != AUDIT
    if is_placed(model):  # NumPy would bring the data back to the host
        return _in_place(model, question, Static((rule, moving)))._replace(question=question)
    return _instance(model, question, rule, moving)
