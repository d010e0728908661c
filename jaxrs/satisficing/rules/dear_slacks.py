"""Scales for a second stage whose slacks cost a million times its other variables.

Its rows are scaled by the prices that hold while no such slack is in use. If the worst case needs one
and the samples do not, then `k` alone is far above that scale. So is the cost of each rule's slopes, and
the slacks in them, but nothing else. Their *steepness* is the factor, which comes from an estimate of `k`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.conic.scalings import Rows
from jaxrs.conic.systems.arrow import Variables
from jaxrs.satisficing.lowering.instance import Instance, Units
from jaxrs.satisficing.lowering.records import TwoStage
from jaxrs.satisficing.rules.pieces import Pieces

_WITHIN_REACH = 10.0  # times the usual cost of all rows: a higher target pays for dear slacks
_USUAL_K = 0.03  # in a second stage's units, which count every row's price as loss


class Dear(NamedTuple):
    rows: Rows  # of the lift, which hold those slacks
    ratio: Array  # the most that a price may be above its scale


def sizes(stage: TwoStage, instance: Instance) -> Array:
    """Of the prices: the usual ones, unless the loss itself may pay for dear slacks."""
    if stage.usual is None:
        return jax.lax.stop_gradient(stage.prices)
    (usual, _, avoidable), question = stage.usual, instance.question
    cost = jnp.max(jnp.append(usual, 1.0) @ jnp.abs(instance.at_centre(stage.rhs)))
    modest = question.satisficing & (question.parameter < _WITHIN_REACH * cost)
    return jax.lax.stop_gradient(jnp.where(avoidable | modest, usual, stage.prices))


def with_steepness(units: Units, dear: Dear, instance: Instance) -> Units:
    """With no estimate yet it is in the middle of its range, from where a solve finds one."""
    estimate = 1 + jnp.abs(instance.near_k) * units.distance / units.loss / _USUAL_K
    steep = jnp.where(jnp.isnan(estimate), jnp.sqrt(dear.ratio), jnp.minimum(estimate, dear.ratio))
    steep = jnp.where(instance.question.satisficing, steep, 1.0)
    return units._replace(steep=jax.lax.stop_gradient(steep))


def has_any(instance: Instance) -> bool:
    return isinstance(instance.evaluation, TwoStage) and instance.evaluation.usual is not None


def rescaled(
    rows: Rows, columns: Variables, pieces: Pieces, dear: Dear, steepness: Array | float
) -> tuple[Rows, Variables]:
    """The first feature of a row or a rule is its cost."""
    (r, _, n), (head, *tail) = pieces.rules.shape, rows
    with_k = np.append(np.ones(r - len(pieces.signed), bool), pieces.is_mu[list(pieces.signed)])
    with_k = np.append(np.repeat(with_k, n), ~pieces.is_loss)[:, None]

    def factor(steep: Array | np.ndarray, among: np.ndarray) -> Array:
        return jnp.where(steep[..., None, None] & among, steepness, 1.0)

    head /= factor(np.arange(len(head)) == 0, with_k)
    tail = [v / factor(own, with_k) for v, own in zip(tail, dear.rows, strict=True)]
    assert columns.rules is not None
    on_rules = factor(np.arange(len(columns.rules)) == 0, pieces.is_mu[:, None])[..., None]
    lifted = tuple(1 / v for v in tail)
    return (head, *tail), columns._replace(rules=columns.rules * on_rules, lifted=lifted)
