"""Cones whose projection is smoothed, so that the iteration's fixed point lies on the central path.

Each eigenvalue `v` of `w = y - s` gives `y = (v + sqrt(v² + 4 mu)) / 2` in place of `max(v, 0)`. Then
`s ∘ y = mu e`, which says that the point minimises the objective less `mu` times the barrier. These
cones' metrics keep the cone, and so keep that equation: `mu` is in the program's own units.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxrs.conic.cones.group import Function, Group, Spectral
from jaxrs.conic.cones.orthant import Orthant
from jaxrs.conic.cones.second_order import SecondOrder
from jaxrs.conic.cones.semidefinite import Semidefinite
from jaxrs.conic.scalings import Diagonal, Hadamard, Stretch
from jaxrs.runtime.records import replace
from jaxrs_kernels import lorentz, symmetric
from jaxrs_kernels.blocks import positive_part, positive_slope


class _Orthant(Orthant):
    mu: Array

    def multiplier(self, prepared: Any, w: Array, guess: Any) -> Array:
        return jnp.where(self.equality, w, positive_part(w, self.mu))

    def stiffening(self, s: Array, y: Array, gain: Function) -> Array:
        return gain(y) / gain(s)

    def spectral(self, prepared: Any, w: Array, guess: Any) -> Spectral:
        return lambda f: Diagonal(f(jnp.where(self.equality, 1.0, positive_slope(w, w, self.mu))))


class _SecondOrder(SecondOrder):
    mu: Array

    def multiplier(self, prepared: Any, w: Array, guess: Any) -> Array:
        upper, lower, _ = lorentz.decompose(w)
        head = (positive_part(upper, self.mu) + positive_part(lower, self.mu)) / 2
        return jnp.concatenate([head[None], positive_slope(upper, lower, self.mu)[None] * w[1:]])

    def spectral(self, prepared: Any, w: Array, guess: Any) -> Spectral:
        upper, lower, direction = lorentz.decompose(w)
        pairs = (upper, upper), (lower, lower), (upper, lower)
        return lambda f: Stretch(direction, *(f(positive_slope(*pair, self.mu)) for pair in pairs))


class _Semidefinite(Semidefinite):
    mu: Array

    def multiplier(self, prepared: Any, w: Array, guess: Any) -> Array:
        return symmetric.project(w, self.mu)

    def spectral(self, prepared: Any, w: Array, guess: Any) -> Spectral:
        values, vectors = symmetric.eigen(w)
        return lambda f: Hadamard(vectors, f(symmetric.slopes(values, self.mu)))


def smoothed(group: Group, mu: Array) -> Group:
    """Any other cone stays a constraint."""
    if isinstance(group, Orthant):
        return _Orthant(group.equality, mu)
    kinds: dict[type, Any] = {SecondOrder: _SecondOrder, Semidefinite: _Semidefinite}
    return kinds[type(group)](mu) if type(group) in kinds else group


def with_step(group: Group, step: Array) -> Group:
    """For a method that splits `w = y - step s`, whose parts multiply to `step mu`."""
    if isinstance(group, _Orthant | _SecondOrder | _Semidefinite):
        return replace(group, mu=step * group.mu)
    return group
