"""The non-affine primal rule `y(ζ) = q + Qζ + q†‖ζ‖₁`, for linear recourse under `L1`.

The target row and each row of the recourse read `level + slope·ζ + allowance ‖ζ‖₁ >= 0` on the
support `Hζ <= h`. That holds when some `w >= 0` has `level >= h·w` and
`‖slope + Hᵀw‖∞ <= allowance`.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxrs.conic.cones.specs import Nonneg
from jaxrs.satisficing import dense_blocks, sets
from jaxrs.satisficing.assembly import Blocks, Units, distance_unit
from jaxrs.satisficing.biaffine import with_one
from jaxrs.satisficing.model import Model
from jaxrs.satisficing.recourse import Recourse
from jaxrs_kernels.blocks import positive_or


def build(model: Model) -> Blocks:
    recourse = model.evaluation
    assert isinstance(recourse, Recourse)
    (m, n_y), n_z = recourse.B.shape, model.samples.shape[1]
    H, h = sets.inequalities(model.support, n_z)
    distance = distance_unit(model)

    typical = recourse.rhs.at_decision(model.decisions._centre(model.n_x))[:-1]
    demand = jnp.mean((typical @ with_one(model.samples).T) ** 2)
    demand = positive_or(jnp.sqrt(demand + jnp.mean(typical[:, :-1] ** 2) * distance**2), 1.0)
    response = demand / positive_or(jnp.max(jnp.abs(recourse.B)), 1.0)
    loss = positive_or(response * jnp.linalg.norm(recourse.d), 1.0)
    demand, response, loss = jax.lax.stop_gradient((demand, response, loss))
    row_units = jnp.append(jnp.full(m, demand), loss)[:, None]
    effect = jnp.vstack([recourse.B, -recourse.d]) * response / row_units
    rule_size = n_y * (n_z + 2)

    def slack(own: Array, x: Array, k: Array, sample: Array) -> Array:
        rule = effect @ own[1 : 1 + rule_size].reshape(n_y, n_z + 2)
        w = own[1 + rule_size :].reshape(m + 1, h.size)
        rhs = recourse.rhs.at_decision(x) / row_units
        level = (rule[:, -2] - rhs @ with_one(sample)).at[-1].add(own[0])
        allowance = rule[:, -1:].at[-1].add(k)
        slope = rule[:, :-2] - rhs[:, :-1] * distance + w @ H
        rows = [level - w @ (h - H @ sample) / distance, allowance - slope, allowance + slope, w]
        return jnp.concatenate([part.ravel() for part in rows])

    own_cost = jnp.zeros(1 + rule_size + (m + 1) * h.size).at[0].set(1.0)
    cones = [Nonneg((m + 1) * (1 + 2 * n_z + h.size))]
    return dense_blocks.build(model, slack, cones, own_cost, Units(loss, distance))
