"""Whether an answer holds for the loss itself, and not only for the cone that stands for it."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxrs.losses import Loss
from jaxrs.satisficing import second_stage
from jaxrs.satisficing.biaffine import Biaffine, with_one
from jaxrs.satisficing.engine import Values
from jaxrs.satisficing.intervals import Bounds
from jaxrs.satisficing.lowering.instance import Instance, Units
from jaxrs.satisficing.lowering.records import CastLoss, Euclidean, Rule, TwoStage
from jaxrs.satisficing.question import Adversary
from jaxrs.satisficing.second_stage import SOLVED_TO

_RESOLVED = 1e11  # what is this many times smaller than a cast's depth has too few digits left
_ROUNDING = 1e-12  # of a depth


def _within_depth(loss: Loss, domain: Bounds, reached: Bounds, tight: bool = False) -> Array:
    """Casting is exact wherever the depth suffices, which may be a little beyond the domain.

    Under the tight rule it is exact beyond the domain only where the loss has no more curvature.
    """
    lo, hi = (end * (1 - SOLVED_TO) for end in reached)
    if tight:
        first, last, _ = loss.span(lo.dtype)
        lo, hi, domain = jax.tree.map(lambda v: jnp.clip(v, first, last), (lo, hi, domain))
    inside = jnp.all((lo >= jnp.minimum(domain[0], 0)) & (hi <= jnp.maximum(domain[1], 0)))
    depth = loss.perspective_depth(*domain)
    deep = loss.perspective_depth(lo, hi) <= depth + _ROUNDING * jnp.abs(depth)
    return inside if tight else inside | deep


def _keeps_directions(function: Biaffine, rule: Rule, x: Array) -> Array:
    """Whether the sides that the tight rule left out are idle at `x`."""
    if rule.directions is None:
        return jnp.asarray(True)
    slopes = function.at_decision(x)[:, :-1] * rule.directions[None]
    return jnp.min(slopes) >= -SOLVED_TO * jnp.max(jnp.abs(slopes))


def _on_the_support(instance: Instance, x: Array) -> Array:
    """Whether the reformulated loss is no less than the loss at `x`, wherever a sample can go."""
    evaluation, support = instance.evaluation, instance.support
    if isinstance(evaluation, CastLoss):
        loss, scalar = evaluation.loss, evaluation.argument.outputs == 1
        lo, hi = support.range_of(evaluation.argument.at_decision(x))
        reached, tight = (lo.squeeze(), hi.squeeze()), evaluation.rule.tight and scalar
        exact = _within_depth(loss, evaluation.domain, reached, tight)
        exact &= loss.spans(jnp.append(lo, hi)) if scalar else True
        return exact & _keeps_directions(evaluation.argument, evaluation.rule, x)
    if not isinstance(evaluation, TwoStage):
        return jnp.asarray(True)
    exact = _keeps_directions(evaluation.rhs, evaluation.rule, x)
    if evaluation.loss is None or evaluation.domain is None:
        return exact
    outputs = support.range_of(evaluation.rhs.at_decision(x))
    reached = second_stage.cost_range(evaluation.B, evaluation.d, evaluation.layout, outputs)
    exact &= _within_depth(evaluation.loss, evaluation.domain, reached)
    exact &= second_stage.increases(evaluation.loss, *reached)
    return exact & evaluation.loss.spans(jnp.stack(reached))


def _scalar_arguments(instance: Instance, x: Array) -> Array | None:
    evaluation = instance.evaluation
    if not isinstance(evaluation, CastLoss) or evaluation.argument.outputs > 1:
        return None
    return with_one(instance.points) @ evaluation.argument.at_decision(x)[0]


def is_exact(instance: Instance, x: Array) -> Array:
    """Whether the cone holds the loss as it is written, at `x`, wherever the question looks."""
    arguments, question = _scalar_arguments(instance, x), instance.question
    exact = jnp.asarray(True) if arguments is None else instance.evaluation.loss.spans(arguments)
    if question.adversary is Adversary.ABSENT:
        return exact
    return exact & (_on_the_support(instance, x) | ~question.moving)


def is_lost_in_rounding(instance: Instance, units: Units, found: Values) -> Array:
    """Whether the true losses show that too few of an answer's digits are left.

    A cast loss's rows hold its depth, which comes from the far end of its domain. Where that is 1e20
    times the losses, their residuals may round to nothing.
    """
    (x, k, value), evaluation, question = found, instance.evaluation, instance.question
    uncast = question.adversary is Adversary.ABSENT or isinstance(instance.penalty, Euclidean)
    if uncast or (arguments := _scalar_arguments(instance, x)) is None:
        return jnp.asarray(False)
    resolved = evaluation.loss.perspective_depth(*evaluation.domain) / _RESOLVED
    losses, weights = evaluation.loss(arguments), instance.weights
    size = weights @ jnp.abs(losses) + jnp.minimum(units.loss, 1.0)
    margin = jnp.where(question.satisficing, question.parameter, value) - weights @ losses
    small = resolved > size + jnp.abs(margin) + k * units.distance
    return question.moving & jnp.squeeze(small | ((resolved > size) & (margin < -SOLVED_TO * size)))
