"""Zero and non-negative rows, each a cone of its own."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxrs.conic.cones.group import Function, Group, Reshape, Spectral
from jaxrs.conic.scalings import Diagonal, Scaling


class Orthant(Group):
    equality: Array  # broadcasts against the rows

    def count(self, rows: Array) -> int:
        return rows.size

    def uniform(self, magnitudes: Array) -> Array:
        return magnitudes

    def mean(self, values: Array) -> Array:
        return values

    def outside(self, v: Array, s: Array, margins: Array) -> Array:
        return ~(jnp.where(self.equality, jnp.abs(v), -v) <= margins)

    def metric(self, scale: Array) -> Scaling:
        return Diagonal(scale)

    def multiplier(self, prepared: Any, w: Array, guess: Any) -> Array:
        return jnp.where(self.equality | (w > 0), w, 0.0)

    def adapt(
        self, metric: Diagonal, start: Array, s: Array, y: Array, gain: Function, reshape: Reshape
    ) -> Scaling:
        relative = metric.entries / start * self.stiffening(s, y, gain)
        return Diagonal(start * reshape(relative[None])[0])

    def stiffening(self, s: Array, y: Array, gain: Function) -> Array:
        """`gain(y) / gain(s)`, of which one is always one."""
        factor = gain(y - s)
        return jnp.where(s > 0, 1 / factor, factor)

    def spectral(self, prepared: Any, w: Array, guess: Any) -> Spectral:
        return lambda f: Diagonal(f((self.equality | (w > 0)).astype(w.dtype)))
