"""Which reformulation serves which evaluation, and each evaluation as a maximum over a dual set."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs import losses
from jaxrs.conic.cones.layout import Layout
from jaxrs.conic.cones.orthant import Orthant
from jaxrs.conic.cones.specs import Nonneg, Perspective, Zero
from jaxrs.conic.systems.lifts import NetworkLift
from jaxrs.satisficing.biaffine import Biaffine, with_one
from jaxrs.satisficing.evaluations import Composite, MaxAffine, QuadraticForm
from jaxrs.satisficing.penalties import L2, Linear
from jaxrs.satisficing.question import Adversary
from jaxrs.satisficing.recourse import SOLVED_TO, Recourse
from jaxrs.satisficing.rules import dual_forms, dual_rule, euclidean, pieces, primal_rule, quadratic
from jaxrs.satisficing.rules.assembly import Blocks
from jaxrs.satisficing.rules.dual_forms import DualForm
from jaxrs.satisficing.rules.pieces import Rule
from jaxrs.satisficing.situation import Situation
from jaxrs.satisficing.transshipment import Transshipment
from jaxrs_kernels.blocks import positive_or


def blocks(evaluation: Any, situation: Situation) -> Blocks:
    """The rows that hold each sample's penalised worst loss below its bound."""
    adversary, rule = situation.question.adversary, getattr(evaluation, "rule", "dual")
    if hasattr(evaluation, "blocks"):
        return evaluation.blocks(situation)
    if isinstance(evaluation, QuadraticForm):
        return quadratic.build(evaluation.residual, evaluation.linear, situation)
    if rule == "primal" and adversary is Adversary.PRICED:
        B, rhs = _in_units_of_loss(evaluation)
        return primal_rule.build(B, evaluation.d, rhs, situation)
    form = dual_form(evaluation, situation)
    if not isinstance(situation.penalty, L2) or adversary is Adversary.ABSENT:
        directions = getattr(evaluation, "directions", None)
        return dual_rule.build(form, situation, Rule(rule == "tight", directions))
    if isinstance(evaluation, Composite):
        return euclidean.lipschitz(form, evaluation.loss, situation)
    return euclidean.maximum(form, situation)


@functools.singledispatch
def dual_form(evaluation: Any, situation: Situation) -> DualForm:
    """Where nothing moves, the form must be exact at the samples, with no featured domain."""
    return evaluation.dual_form(situation)


@dual_form.register
def _maximum(evaluation: MaxAffine, situation: Situation) -> DualForm:
    return dual_forms.simplex(evaluation.pieces)


@dual_form.register
def _composite(evaluation: Composite, situation: Situation) -> DualForm:
    loss, argument = evaluation.loss, evaluation.argument
    if isinstance(loss, losses.LogSumExp):
        return dual_forms.log_sum_exp(argument)
    moving = situation.question.moving
    absent = situation.question.adversary is Adversary.ABSENT
    cast = not absent and isinstance(situation.penalty, Linear)
    values = argument.at_decision(situation.centre()) @ with_one(situation.points).T
    spread = jax.lax.stop_gradient(jnp.sqrt(values**2 @ situation.weights))
    if argument.outputs > 1:
        return _multivariate(evaluation, cast, moving, positive_or(spread, 1.0))
    spread = positive_or(spread[0], loss.span(spread.dtype)[2])
    tight = evaluation.rule == "tight" and pieces.by_coordinate(situation)
    domain = evaluation.domain if cast else None
    return dual_forms.scalar(loss, argument, domain, spread, moving, tight)


def _multivariate(evaluation: Composite, cast: bool, moving: Array, spread: Array) -> DualForm:
    lo, hi = (
        jnp.where(moving & jnp.isfinite(end), end, sign * spread)
        for end, sign in zip(evaluation.domain, (-1, 1), strict=True)
    )
    depth = evaluation.loss.perspective_depth(*evaluation.domain) if cast else None
    upper = np.eye(lo.size, dtype=bool)
    corners = np.vstack([upper, ~upper, upper[:1] | ~upper[:1], upper[:1] & ~upper[:1]])
    probes = jax.lax.stop_gradient(jnp.where(corners, hi[None], lo[None]))
    return dual_forms.multivariate(evaluation.loss, evaluation.argument, depth, moving, probes)


def _in_units_of_loss(recourse: Recourse) -> tuple[Array, Biaffine]:
    """`B` and `rhs` with each row times its highest price, so that its units drop out."""
    prices = jax.lax.stop_gradient(recourse.prices)
    # A row that is never worth anything is weighed like the rows that it shares variables with.
    columns = jnp.max(jnp.abs(recourse.B) * prices[:, None], axis=0, initial=0.0)
    alike = jnp.max(jnp.abs(recourse.B) / positive_or(columns, jnp.inf)[None], axis=1, initial=0.0)
    alike = jax.lax.stop_gradient(1 / positive_or(alike, 1.0))
    factors = jnp.where(
        recourse.layout.plan.inequality & (prices < SOLVED_TO * alike), alike, prices
    )
    factors = positive_or(factors, 1.0)
    return factors[:, None] * recourse.B, Biaffine(
        jnp.append(factors, 1.0)[:, None, None] * recourse.rhs.tensor
    )


@dual_form.register
def _two_stage(recourse: Recourse, situation: Situation) -> DualForm:
    (B, rhs), (m, n) = _in_units_of_loss(recourse), recourse.B.shape
    if recourse.loss is None:
        return dual_forms.conic(rhs, B, recourse.d, recourse.layout, jnp.ones(m))
    # Minimise v1 + P v2 with (cost + d·y, v1 + P, v2) in the perspective cone, and v2 >= 1.
    # Where nothing moves, v2 = 1, and the loss is not cast.
    moving, tensor = situation.question.moving, rhs.tensor
    domain = [jnp.where(moving, end, 0.0) for end in recourse.domain]
    depth = recourse.loss.perspective_depth(*domain)
    eye = jnp.eye(n + 2)
    top = jnp.vstack([jnp.pad(recourse.d, (0, 2)), eye[n], eye[n + 1], eye[n + 1]])
    B = jnp.vstack([top, jnp.pad(B, ((0, 0), (0, 2)))])
    constant = jnp.zeros_like(tensor[:1]).at[0, -1, -1].set(1.0)
    rows = [-tensor[m:], -depth * constant, 0 * constant, constant, tensor[:m], 0 * constant]
    absent = situation.question.adversary is Adversary.ABSENT
    layout = Layout([Perspective(recourse.loss), Zero(1) if absent else Nonneg(1), Nonneg(m)])

    costliest = jnp.max(
        jnp.sum(jnp.abs(rhs.at_decision(situation.centre()) @ with_one(situation.points).T), axis=0)
    )
    most = jnp.where(moving & jnp.isfinite(domain[1]), domain[1], costliest)
    value, slope, _ = recourse.loss.jet(jax.lax.stop_gradient(most))
    height = jnp.abs(depth) + jnp.abs(most * slope - value)
    prices = jnp.concatenate([jnp.array([slope, 1.0, height, height]), jnp.full(m, slope)])
    idle = (jnp.arange(m + 4) == 3) & ~moving
    d = eye[n] + depth * eye[n + 1]
    return dual_forms.conic(Biaffine(jnp.concatenate(rows)), B, d, layout, prices, idle)


@dual_form.register
def _network(network: Transshipment, situation: Situation) -> DualForm:
    """On the features `(1, ρ / price)`, where `ρ` holds the nodes' prices."""
    n = network.order_cost.size
    price = jax.lax.stop_gradient(jnp.mean(network.costs[-1]))
    price = positive_or(price, 1.0)
    node = jnp.arange(n)
    tensor = jnp.zeros((n + 1, n + 1, n + 1)).at[0, :n, n].set(network.order_cost)
    tensor = tensor.at[node + 1, node, n].set(-price).at[node + 1, n, node].set(price)
    eye, cone = jnp.eye(n + 1), Orthant(jnp.asarray(False))
    lift = NetworkLift(network.costs / price)
    # No price is above the cost of an emergency order.
    box = jax.lax.stop_gradient((eye[0], jnp.append(1.0, network.costs[-1] / price)))
    return DualForm(Biaffine(tensor), eye, jnp.zeros(n + 1), eye[0], cone, lift, box)
