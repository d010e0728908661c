"""Second-order cones. Their metrics are scaled Lorentz boosts, which keep the cone."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxrs.conic.cones.group import Function, Group, Reshape, Spectral
from jaxrs.conic.scalings import Scaling, Stretch
from jaxrs_kernels import lorentz


class SecondOrder(Group):
    """Units and certificates take the rows as `jaxrs.conic.balance` rotates them: `2uv >= ‖w‖²`."""

    def freedom(self, logs: Array) -> Array:
        lean = logs[:2] - self.mean(logs[:2])
        return self.mean(logs).at[:2].add(lean)

    def sizes(self, terms: Array) -> Array:
        if len(terms) < 3:
            return terms
        across = jnp.maximum(jnp.max(terms[2:], axis=0), jnp.sqrt(terms[0]) * jnp.sqrt(terms[1]))
        return terms.at[2:].set(across)

    def beside(self, y: Array) -> Array:
        return self.sizes(jnp.abs(y))

    def dropped(self, failing: Array, y: Array) -> Array:
        return failing.at[2:].max(jnp.any(failing[:2], axis=0, keepdims=True))

    def outside(self, v: Array, s: Array, margins: Array) -> Array:
        factors = v[:2] + margins[:2]
        w = jnp.maximum(jnp.abs(v[2:]) - margins[2:], 0.0)
        radius = jnp.prod(jnp.sqrt(jnp.maximum(factors, 0.0)), axis=0) * 2**0.5
        beyond = ~(jnp.linalg.norm(w, axis=0) <= radius)
        return jnp.concatenate([~(factors >= 0), beyond[None] & (w != 0)])

    def metric(self, scale: Array) -> Scaling:
        return Stretch(jnp.zeros_like(scale[1:]), scale[0], scale[0], scale[0])

    def multiplier(self, prepared: Any, w: Array, guess: Any) -> Array:
        return lorentz.project(w)

    def adapt(
        self, metric: Stretch, start: Array, s: Array, y: Array, gain: Function, reshape: Reshape
    ) -> Scaling:
        *values, direction = lorentz.decompose(y - s)
        a, b = (jnp.where(t > 0, gain(t), 1 / gain(t)) for t in values)
        # Two boosts make a boost and a rotation; only the boost matters, and this finds it.
        upper, _, direction = lorentz.decompose(metric(lorentz.compose(a, b, direction)))
        lower = a * b * metric.upper * metric.lower / upper
        upper, lower = start[:1] * reshape(jnp.stack([upper, lower]) / start[:1])
        return Stretch(direction, upper, lower, jnp.sqrt(upper * lower))

    def spectral(self, prepared: Any, w: Array, guess: Any) -> Spectral:
        upper, lower, direction = lorentz.decompose(w)
        top, bottom = (upper > 0).astype(w.dtype), (lower > 0).astype(w.dtype)
        across = jnp.where(top > bottom, upper / (upper - lower), top)
        return lambda f: Stretch(direction, f(top), f(bottom), f(across))
