"""The paper's non-affine primal rule `y(ζ) = q + Qζ + q†‖ζ‖₁`, for linear recourse under `L1`.

The target row and each row of the recourse read `level + slope·ζ + allowance ‖ζ‖₁ >= 0` on the
support `Hζ <= h`. That holds when some `w >= 0` has `level >= h·w` and
`‖slope + Hᵀw‖∞ <= allowance`.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxrs.conic.cones.specs import Nonneg
from jaxrs.satisficing.biaffine import Biaffine, with_one
from jaxrs.satisficing.lowering.instance import Instance
from jaxrs.satisficing.rules import dense_blocks
from jaxrs.satisficing.rules import units as unit_of
from jaxrs.satisficing.rules.assembly import Blocks
from jaxrs_kernels.blocks import positive_or


def build(
    B: Float[Array, "m n_y"], d: Float[Array, " n_y"], rhs: Biaffine, instance: Instance
) -> Blocks:
    """For rows in units of loss, so that no price is above one. `rhs` ends with the cost of `x`."""
    (m, n_y), n_z = B.shape, instance.points.shape[1]
    effect = jnp.vstack([B, -d])
    effect /= jax.lax.stop_gradient(positive_or(jnp.max(jnp.abs(effect), axis=0), 1.0))[None]
    units, typical = unit_of.of(rhs, instance, jnp.column_stack([effect, jnp.eye(m + 1)[-1]]))
    rhs = Biaffine(rhs.tensor.at[:, -1, -1].add(-effect @ typical[:-1]))
    H, h = instance.sides(units.distance)
    rule_size, sides = n_y * (n_z + 2), len(H)

    def slack(own: Array, x: Array, k: Array, data: tuple[Array, Array]) -> Array:
        sample, rooms = data
        rule = effect @ own[1 : 1 + rule_size].reshape(n_y, n_z + 2)
        w = own[1 + rule_size :].reshape(m + 1, sides)
        needed = rhs.at_decision(x) / units.loss
        level = (rule[:, -2] - needed @ with_one(sample)).at[-1].add(own[0]) - w @ rooms
        allowance = rule[:, -1:].at[-1].add(k)
        slope = rule[:, :-2] - needed[:, :-1] * (instance.move_scale * units.distance)[None] + w @ H
        rows = [level[:, None], allowance - slope, allowance + slope, w]
        return jnp.concatenate(rows, axis=1).ravel()

    def shortfall(
        own: Array, k: Array, rows: Array, data: tuple[Array, Array]
    ) -> tuple[Array, Array]:
        """A row that falls short is made up at its price, which is at most one."""
        level, slopes, w = jnp.split(rows.reshape(m + 1, -1), [1, 1 + 2 * n_z], axis=1)
        negative = jnp.maximum(-w, 0.0)
        tilt = negative @ H
        slope = jnp.max(jnp.hstack([tilt, -tilt]) - slopes, axis=1)
        level = negative @ data[1] - level[:, 0]
        return jnp.sum(jnp.maximum(level, 0.0)), jnp.sum(jnp.maximum(slope, 0.0))

    own_cost = jnp.zeros(1 + rule_size + (m + 1) * sides).at[0].set(1.0)
    cones = [Nonneg((m + 1) * (1 + 2 * n_z + sides))]
    data = instance.points, h.T
    return dense_blocks.build(instance, data, slack, shortfall, cones, own_cost, units)
