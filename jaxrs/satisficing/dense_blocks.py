"""Reformulations whose rows are written out for one sample, and become a dense block arrow."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxrs.conic.cones.layout import Layout
from jaxrs.conic.cones.specs import Cone
from jaxrs.conic.systems.arrow import DenseArrow, Variables
from jaxrs.satisficing.assembly import Blocks, Units
from jaxrs.satisficing.model import Model
from jaxrs_kernels.blocks import positive_or

# (own variables, x, k, sample) -> a vector that is affine in the first three
Slack = Callable[[Array, Array, Array, Array], Array]


def build(
    model: Model, slack: Slack, cones: Sequence[Cone], own_cost: Array, units: Units
) -> Blocks:
    """Blocks that keep `slack` in the cones for every sample."""
    layout, count = Layout(cones), own_cost.size

    def coefficients(sample: Array) -> tuple[Array, Array]:
        def rows(v: Array) -> Array:
            return layout.gather(slack(v[:count], v[count:-1], v[-1], sample))

        origin = jnp.zeros(count + model.n_x + 1)
        return -jax.jacfwd(rows)(origin), rows(origin)

    A, b = jax.vmap(coefficients, out_axes=-1)(model.samples)
    own, shared = A[:, :count], A[:, count:]
    scale = len(model.samples) ** -0.5
    columns = Variables(
        scale**2 * jnp.sum(shared**2, axis=(0, 2)),
        jax.lax.rsqrt(positive_or(scale**2 * jnp.sum(own**2, axis=0), 1.0)),
    )
    system = functools.partial(DenseArrow, own=layout.split(own), shared=layout.split(shared))
    groups, row_scales = layout.groups(b.dtype, batch_axes=1), layout.split(jnp.full_like(b, scale))
    return Blocks(system, layout.split(b), groups, row_scales, own_cost, columns, units)
