"""Euclidean projection onto one cone."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrs.conic.cones.layout import Layout
from jaxrs.conic.cones.specs import Cone
from jaxrs.runtime import checks
from jaxrs_kernels.precision import precise


def project(cone: Cone, v: ArrayLike) -> Array:
    """The point of `cone` nearest to `v`, differentiable in `v` and in the cone's parameters.

    Args:
        cone: One cone.
        v: A vector with an entry for each of the cone's rows.

    Returns:
        The Euclidean projection.

    Raises:
        ValueError: If `v` has another shape.

    Example:
        >>> jaxrs.project(jaxrs.SOC(2), [0.0, 2.0]).tolist()
        [1.0, 1.0]
    """
    layout, v = Layout([cone]), checks.as_finite(v, "v", 1)
    if v.size != cone.rows:
        raise ValueError(f"v has {v.size} entries, but the cone has {cone.rows} rows.")
    return _project(layout, v) if v.size else v


@jax.jit
@precise
def _project(layout: Layout, v: Array) -> Array:
    # A power of two, so that rescaling is exact; it keeps squares from overflowing.
    largest = jnp.max(jnp.abs(jax.lax.stop_gradient(v)))
    size = jnp.ldexp(jnp.ones_like(largest), jnp.frexp(largest)[1])
    (group,), (w,) = layout.groups(v.dtype), layout.split(-v / size)
    metric = group.metric(jnp.ones_like(w))
    fixed, at = jax.lax.stop_gradient((group, w))
    guess = fixed.locate(fixed.prepare(metric), at, fixed.first_guess(at), exact=True)
    return size * layout.join((group.smooth_multiplier(group.prepare(metric), w, guess) - w,))
