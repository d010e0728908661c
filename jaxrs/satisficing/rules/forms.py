"""Which reformulation serves which evaluation, and each evaluation as a maximum over a dual set."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrs import losses
from jaxrs.conic.cones.layout import Layout
from jaxrs.conic.cones.orthant import Orthant
from jaxrs.conic.cones.specs import Nonneg, Perspective, Zero
from jaxrs.conic.systems.lifts import NetworkLift
from jaxrs.runtime.records import replace
from jaxrs.satisficing.biaffine import Biaffine
from jaxrs.satisficing.lowering.instance import Instance
from jaxrs.satisficing.lowering.records import (
    CastLoss,
    Euclidean,
    Maximum,
    Network,
    Rule,
    Squares,
    SumOfMaxima,
    TwoStage,
)
from jaxrs.satisficing.question import Adversary
from jaxrs.satisficing.rules import (
    dear_slacks,
    dual_forms,
    dual_rule,
    euclidean,
    pieces,
    piecewise,
    primal_rule,
    quadratic,
)
from jaxrs.satisficing.rules.assembly import Blocks
from jaxrs.satisficing.rules.dual_forms import DualForm
from jaxrs.satisficing.second_stage import SOLVED_TO
from jaxrs_kernels.blocks import positive_or


def blocks(instance: Instance) -> Blocks:
    """The rows that hold each sample's penalised worst loss below its bound."""
    evaluation, adversary = instance.evaluation, instance.question.adversary
    if hasattr(evaluation, "blocks"):
        return evaluation.blocks(instance)
    if isinstance(evaluation, SumOfMaxima):
        return piecewise.build(evaluation, instance)
    if isinstance(evaluation, Squares):
        return quadratic.build(evaluation.residual, evaluation.linear, instance)
    rule = evaluation.rule if isinstance(evaluation, CastLoss | TwoStage | Network) else Rule()
    if rule.name == "primal" and adversary is Adversary.PRICED:
        B, rhs = _in_units_of_loss(evaluation, evaluation.prices)
        return primal_rule.build(B, evaluation.d, rhs, instance)
    form = dual_form(evaluation, instance)
    if not isinstance(instance.penalty, Euclidean) or adversary is Adversary.ABSENT:
        return dual_rule.build(form, instance, rule)
    if isinstance(evaluation, CastLoss):
        return euclidean.lipschitz(form, evaluation.loss, instance)
    return euclidean.maximum(form, instance)


@functools.singledispatch
def dual_form(evaluation: Any, instance: Instance) -> DualForm:
    """Where nothing moves, the form must be exact at the samples, with no featured domain."""
    return evaluation.dual_form(instance)


@dual_form.register
def _maximum(evaluation: Maximum, instance: Instance) -> DualForm:
    return dual_forms.simplex(evaluation.pieces)


@dual_form.register
def _composite(evaluation: CastLoss, instance: Instance) -> DualForm:
    loss, argument = evaluation.loss, evaluation.argument
    if isinstance(loss, losses.LogSumExp):
        return dual_forms.log_sum_exp(argument)
    moving = instance.question.moving
    absent = instance.question.adversary is Adversary.ABSENT
    cast = not absent and not isinstance(instance.penalty, Euclidean)
    values = instance.at_centre(argument)
    spread = jax.lax.stop_gradient(jnp.sqrt(values**2 @ instance.weights))
    if argument.outputs > 1:
        return _multivariate(evaluation, cast, moving, positive_or(spread, 1.0))
    spread = positive_or(spread[0], loss.span(spread.dtype)[2])
    tight = evaluation.rule.tight and pieces.by_coordinate(instance)
    domain = evaluation.domain if cast else None
    return dual_forms.scalar(loss, argument, domain, spread, moving, tight)


def _multivariate(evaluation: CastLoss, cast: bool, moving: Array, spread: Array) -> DualForm:
    lo, hi = (
        jnp.where(moving & jnp.isfinite(end), end, sign * spread)
        for end, sign in zip(evaluation.domain, (-1, 1), strict=True)
    )
    return dual_forms.multivariate(evaluation.loss, evaluation.argument, (lo, hi), cast, moving)


def _in_units_of_loss(recourse: TwoStage, prices: Array) -> tuple[Array, Biaffine]:
    """`B` and `rhs` with each row times its price, so that its units drop out."""
    prices = jax.lax.stop_gradient(prices)
    # A row that is never worth anything is weighed like the rows that it shares variables with.
    columns = jnp.max(jnp.abs(recourse.B) * prices[:, None], axis=0, initial=0.0)
    alike = jnp.max(jnp.abs(recourse.B) / positive_or(columns, jnp.inf)[None], axis=1, initial=0.0)
    alike = jax.lax.stop_gradient(1 / positive_or(alike, 1.0))
    worthless = recourse.layout.plan.inequality & (prices < SOLVED_TO * alike)
    factors = positive_or(jnp.where(worthless, alike, prices), 1.0)
    tensor = jnp.append(factors, 1.0)[:, None, None] * recourse.rhs.tensor
    return factors[:, None] * recourse.B, Biaffine(tensor)


@dual_form.register
def _two_stage(recourse: TwoStage, instance: Instance) -> DualForm:
    sizes, layout = dear_slacks.sizes(recourse, instance), recourse.layout
    (B, rhs), (m, n) = _in_units_of_loss(recourse, sizes), recourse.B.shape
    if recourse.usual is not None:
        bounds = jax.lax.stop_gradient(recourse.prices) / positive_or(sizes, jnp.inf)
        bounds = jnp.maximum(bounds, 1)
        form = dual_forms.conic(rhs, B, recourse.d, layout, bounds)
        own = layout.split(layout.gather(recourse.usual.slacks))
        dear = dear_slacks.Dear(own, jnp.max(bounds))
        return form._replace(lift=replace(form.lift, stiff=True), dear=dear)
    if recourse.loss is None:
        return dual_forms.conic(rhs, B, recourse.d, recourse.layout, jnp.ones(m))
    # Minimise v1 + P v2 with (cost + d·y, v1 + P, v2) in the perspective cone, and v2 >= 1.
    # Where nothing moves, v2 = 1, and the loss is not cast.
    moving, tensor = instance.question.moving, rhs.tensor
    domain = [jnp.where(moving, end, 0.0) for end in recourse.domain or ()]
    depth = recourse.loss.perspective_depth(*domain)
    eye = jnp.eye(n + 2)
    top = jnp.vstack([jnp.pad(recourse.d, (0, 2)), eye[n], eye[n + 1], eye[n + 1]])
    B = jnp.vstack([top, jnp.pad(B, ((0, 0), (0, 2)))])
    constant = jnp.zeros_like(tensor[:1]).at[0, -1, -1].set(1.0)
    rows = [-tensor[m:], -depth * constant, 0 * constant, constant, tensor[:m], 0 * constant]
    absent = instance.question.adversary is Adversary.ABSENT
    layout = Layout([Perspective(recourse.loss), Zero(1) if absent else Nonneg(1), Nonneg(m)])

    costliest = jnp.max(jnp.sum(jnp.abs(instance.at_centre(rhs)), axis=0))
    most = jnp.where(moving & jnp.isfinite(domain[1]), domain[1], costliest)
    value, slope, _ = recourse.loss.jet(jax.lax.stop_gradient(most))
    height = jnp.abs(depth) + jnp.abs(most * slope - value)
    prices = jnp.concatenate([jnp.array([slope, 1.0, height, height]), jnp.full(m, slope)])
    idle = (jnp.arange(m + 4) == 3) & ~moving
    d = eye[n] + depth * eye[n + 1]
    return dual_forms.conic(Biaffine(jnp.concatenate(rows)), B, d, layout, prices, idle)


@dual_form.register
def _network(network: Network, instance: Instance) -> DualForm:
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
