"""Exact forms under the Euclidean norm, after Mohajerin Esfahani and Kuhn.

A piece `w + a·ξ` of a maximum is at most `υ + k‖ξ‖` on the support `Hξ <= h` exactly when

    w + h·β <= υ      and      ‖a - Hᵀβ‖ <= k      for some β >= 0.

A loss with Lipschitz constant `L` has `ℓ(w + a·ξ) <= υ + k‖ξ‖` on all of space exactly when
`ℓ(w) <= υ` and `L‖a‖ <= k`. That is the empirical problem with one more cone.
"""

import jax.numpy as jnp
from jax import Array

from jaxrs.conic.cones.specs import SOC, Nonneg, Perspective
from jaxrs.conic.scalings import Rows
from jaxrs.conic.systems.arrow import Variables
from jaxrs.losses import Loss
from jaxrs.runtime.records import replace
from jaxrs.satisficing.biaffine import with_one
from jaxrs.satisficing.lowering.instance import Instance
from jaxrs.satisficing.lowering.records import Constraints, Rule
from jaxrs.satisficing.question import Adversary
from jaxrs.satisficing.rules import dense_blocks, dual_rule
from jaxrs.satisficing.rules.assembly import Blocks, Excess
from jaxrs.satisficing.rules.dual_forms import DualForm


def maximum(form: DualForm, instance: Instance) -> Blocks:
    """For the simplex form of a `MaxAffine`. A sample's variables are `υ`, then for each piece its
    `β` and, in the classical worst case, a `k` of its own."""
    units, pieces, n_z = dual_rule.units(form, instance), form.inner, instance.points.shape[1]
    H, h = instance.sides(units.distance)
    q, sides = pieces.outputs, len(H)
    limited = instance.question.adversary is Adversary.LIMITED
    radius = instance.question.parameter / units.distance

    def slack(own: Array, x: Array, k: Array, data: tuple[Array, Array]) -> Array:
        rules, (sample, rooms) = own[1:].reshape(q, sides + limited), data
        coefficients, beta = pieces.at_decision(x) / units.loss, rules[:, :sides]
        price = rules[:, -1] if limited else jnp.full(q, k)
        level = own[0] - coefficients @ with_one(sample) - beta @ rooms - limited * radius * price
        slopes = coefficients[:, :-1] * (instance.move_scale * units.distance)[None] - beta @ H
        return jnp.concatenate([level, beta.ravel(), jnp.column_stack([price, slopes]).ravel()])

    def shortfall(
        own: Array, k: Array, rows: Array, data: tuple[Array, Array]
    ) -> tuple[Array, Array]:
        level, beta, cones = jnp.split(rows, [q, q + q * sides])
        lack, cones = jnp.maximum(-beta, 0.0).reshape(q, sides), cones.reshape(q, n_z + 1)
        level = lack @ data[1] - level
        slope = jnp.maximum(jnp.linalg.norm(cones[:, 1:] - lack @ H, axis=1) - cones[:, 0], 0.0)
        return jnp.max(level + limited * radius * slope), (not limited) * jnp.max(slope)

    own_cost = jnp.zeros(1 + q * (sides + limited)).at[0].set(1.0)
    cones = [Nonneg(q + q * sides), *[SOC(n_z + 1)] * q]
    data = instance.points, h.T
    return dense_blocks.build(instance, data, slack, shortfall, cones, own_cost, units)


def lipschitz(form: DualForm, loss: Loss, instance: Instance) -> Blocks:
    """For the uncast form of a scalar loss."""
    limited = instance.question.adversary is Adversary.LIMITED
    if limited:
        blocks, constant = _within_radius(form, loss, instance), None
    else:
        still = instance._replace(question=replace(instance.question, adversary=Adversary.ABSENT))
        blocks = dual_rule.build(form, still, Rule())
        constant = loss.lipschitz() * blocks.units.distance / blocks.units.loss
    slopes = blocks.units.charted(form.inner).tensor[0, :, :-1].T * instance.move_scale[:, None]
    slopes *= instance.question.parameter if constant is None else constant
    A = -jnp.vstack([jnp.eye(instance.n_x + 1)[-1], slopes.at[:, -1].set(0.0)])
    cone = Constraints(A, jnp.append(0.0, slopes[:, -1]), [SOC(len(A))])

    def excess(x: Variables, rows: Rows, slacks: Rows) -> Excess:
        level = blocks.excess(x, rows, slacks).level
        lack = jnp.linalg.norm(slopes @ with_one(x.shared[:-1])) - x.shared[-1]
        if limited:
            lack = jnp.maximum(lack, 0.0) * loss.lipschitz() / blocks.units.loss
            return Excess(level + lack, jnp.zeros_like(level))
        return Excess(level, jnp.full_like(level, lack))

    return blocks._replace(further=cone, prices_k=True, excess=excess)


def _within_radius(form: DualForm, loss: Loss, instance: Instance) -> Blocks:
    """The loss at `w ± k`, where the shared `k` stands for the radius times `‖a‖`."""
    units = dual_rule.units(form, instance)

    def slack(own: Array, x: Array, k: Array, sample: Array) -> Array:
        w, bound = form.inner(x, sample)[0], own[0] * units.loss
        return jnp.array([w + k, bound, 1.0, w - k, bound, 1.0])

    def shortfall(own: Array, k: Array, rows: Array, sample: Array) -> tuple[Array, Array]:
        return jnp.max(loss(rows[::3])) / units.loss - own[0], jnp.zeros_like(k)

    cones = [Perspective(loss)] * 2
    return dense_blocks.build(
        instance, instance.points, slack, shortfall, cones, jnp.ones(1), units
    )
