"""Reformulations whose rows are written out for one sample, and become a dense block arrow."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrs.conic.cones.layout import Layout
from jaxrs.conic.cones.specs import Cone
from jaxrs.conic.scalings import Rows
from jaxrs.conic.systems.arrow import DenseArrow, Variables
from jaxrs.satisficing.lowering.instance import Instance, Units
from jaxrs.satisficing.rules.assembly import Blocks, Excess
from jaxrs_kernels.blocks import positive_or

# (own variables, x, k, one sample's data) -> a vector that is affine in the first three
Slack = Callable[[Array, Array, Array, Any], Array]
# (own variables, k, that vector, the same data) -> the sample's level and slope
Shortfall = Callable[[Array, Array, Array, Any], tuple[Array, Array]]


def build(
    instance: Instance,
    data: Any,
    slack: Slack,
    shortfall: Shortfall,
    cones: Sequence[Cone],
    own_cost: Array,
    units: Units,
) -> Blocks:
    """Blocks that keep `slack` in the cones for every sample. `data` has the samples first."""
    layout, count = Layout(cones), own_cost.size

    def whole(own: Array) -> Array:
        return own.at[0].add(units.level / units.loss)

    def coefficients(sample: Any) -> tuple[Array, Array]:
        def rows(v: Array) -> Array:
            own, x = whole(v[:count]), units.decision(v[count:-1])
            return layout.gather(slack(own, x, v[-1], sample))

        origin = jnp.zeros(count + instance.n_x + 1)
        return -jax.jacfwd(rows)(origin), rows(origin)

    def excess(x: Variables, rows: Rows, _: Rows) -> Excess:
        each = jax.vmap(shortfall, (1, None, 1, 0))
        return Excess(*each(whole(x.own), x.shared[-1], layout.restore(rows), data))

    A, b = jax.vmap(coefficients, out_axes=-1)(data)
    own, shared = A[:, :count], A[:, count:]
    weights = jax.lax.stop_gradient(instance.weights)
    columns = Variables(
        jnp.sum(shared**2 @ weights, axis=0),
        jax.lax.rsqrt(weights[None] * positive_or(jnp.sum(own**2, axis=0), 1.0)),
    )
    system = functools.partial(DenseArrow, own=layout.split(own), shared=layout.split(shared))
    rows = layout.split(b), layout.groups(b.dtype, batch_axes=1)
    row_scales = layout.split(jnp.broadcast_to(jnp.sqrt(weights), b.shape))
    return Blocks(system, *rows, row_scales, own_cost, columns, units, excess, instance.weights)
