"""The second-order cone `{(t, u) : ‖u‖ <= t}`, through its two-eigenvalue frame."""

import jax.numpy as jnp
from jax import Array

from jaxrs_kernels import blocks


def decompose(v: Array) -> tuple[Array, Array, Array]:
    """`t + ‖u‖`, `t - ‖u‖` and the direction of `u`, which is zero on the axis."""
    square = blocks.dot(v[1:], v[1:])
    safe = jnp.sqrt(blocks.positive_or(square, 1.0))
    radius = jnp.where(square > 0, safe, 0.0)
    return v[0] + radius, v[0] - radius, v[1:] / safe[None]


def compose(upper: Array, lower: Array, direction: Array) -> Array:
    return 0.5 * jnp.concatenate([(upper + lower)[None], (upper - lower)[None] * direction])


def stretch(direction: Array, upper: Array, lower: Array, across: Array, v: Array) -> Array:
    """Scale `v` by `upper` along `(1, direction)`, `lower` along `(1, -direction)`, else `across`."""
    along = blocks.dot(direction, v[1:])
    edges = compose((upper - across) * (v[0] + along), (lower - across) * (v[0] - along), direction)
    return across[None] * v + edges


def project(v: Array) -> Array:
    upper, lower, direction = decompose(v)
    edge = compose(jnp.where(upper > 0, upper, 0.0), jnp.zeros_like(lower), direction)
    return jnp.where((lower > 0)[None], v, edge)
