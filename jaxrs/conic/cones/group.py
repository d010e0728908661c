"""What the solver asks of a group of like cones."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxrs.conic.scalings import Scaling

Function = Callable[[Array], Array]
# Maps a block's singular values, along the first axis and relative to the start, to new ones.
Reshape = Function
Spectral = Callable[[Function], Scaling]


class Group(eqx.Module):
    """Like cones `K`, on an array whose first axis runs along a cone and the rest over cones.

    In a metric `D` the slack is `s = D s₀` and the multiplier `y = D⁻ᵀ y₀`. They are the two
    orthogonal parts of one vector `w = y - s`, with `y` its projection onto `D⁻ᵀ K*`.
    """

    def count(self, rows: Array) -> int:
        """How many cones the group counts for, when a residual is shared out among them."""
        return rows[0].size

    def uniform(self, magnitudes: Array) -> Array:
        """The largest of each cone's magnitudes, on all of its rows."""
        return jnp.broadcast_to(jnp.max(magnitudes, axis=0, keepdims=True), magnitudes.shape)

    def mean(self, values: Array) -> Array:
        """The mean of each cone's values, on all of its rows."""
        return jnp.broadcast_to(jnp.mean(values, axis=0, keepdims=True), values.shape)

    def freedom(self, logs: Array) -> Array:
        """The nearest logarithms of row factors that keep the cone, or that `rescaled` allows for."""
        return self.mean(logs)

    def rescaled(self, factors: Array) -> "Group":
        """The cones that hold the rows times such factors."""
        return self

    def sizes(self, terms: Array) -> Array:
        """What each row's residual is held against, given the size of each row's terms."""
        return terms

    def surroundings(self, terms: Array) -> Array:
        """What a term of each row is negligible beside, given the largest of each row."""
        return self.sizes(terms)

    def holds(self, s: Array, allowed: Array) -> Array | bool:
        """Whether slacks from a projection are this near to the cone as the user wrote it."""
        return True

    def beside(self, y: Array) -> Array:
        """The size that each entry of a certificate counts as having."""
        return self.uniform(jnp.abs(y))

    def dropped(self, failing: Array, y: Array) -> Array:
        """The entries of a certificate that go with the failing ones, so that the rest is in the cone."""
        return self.uniform(failing)

    def outside(self, v: Array, s: Array, margins: Array) -> Array:
        """The rows to blame, if no change within the margins takes `v` into the cone.

        `s` is in the cone, and may be near `v`.
        """
        margins = self.uniform(margins)
        return self.uniform(~(jnp.abs(v - s * (margins > 0)) <= margins))

    @abc.abstractmethod
    def metric(self, scale: Array) -> Scaling:
        """The metric that multiplies by `scale`, which is uniform in each cone."""

    def prepare(self, metric: Any) -> Any:
        """Whatever projections in this metric have in common."""
        return None

    def first_guess(self, rows: Array) -> Array | None:
        """A start for `locate`, if the projection is a search for a root."""
        return None

    def locate(self, prepared: Any, w: Array, guess: Any, exact: Array | bool) -> Any:
        """The root that a projection searches for. An inexact search only improves the guess."""
        return guess

    def attach(self, prepared: Any, w: Array, guess: Any) -> Any:
        """An exact root, made differentiable."""
        return guess

    @abc.abstractmethod
    def multiplier(self, prepared: Any, w: Array, guess: Any) -> Array:
        """The projection of `w` onto the dual cone, given its root."""

    def smooth_multiplier(self, prepared: Any, w: Array, guess: Any) -> Array:
        return self.multiplier(prepared, w, self.attach(prepared, w, guess))

    @abc.abstractmethod
    def adapt(
        self, metric: Any, start: Array, s: Array, y: Array, gain: Function, reshape: Reshape
    ) -> Scaling:
        """Stiffen the metric by `gain(y)` along `y`, soften it by `gain(s)` along `s`, reshape."""

    @abc.abstractmethod
    def spectral(self, prepared: Any, w: Array, guess: Any) -> Spectral:
        """The map from `f` to `f(J)`, for the Jacobian `J` of `multiplier`."""


Groups = tuple[Group, ...]
