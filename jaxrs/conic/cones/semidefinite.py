"""Positive semidefinite cones. Their metrics are congruences, which keep the cone."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.conic.cones.group import Function, Group, Reshape, Spectral
from jaxrs.conic.scalings import Congruence, Hadamard, Scaling
from jaxrs_kernels import blocks, symmetric


def _geometric_means(terms: Array) -> Array:
    """For each entry, that of the diagonal entries in its row and its column."""
    order = symmetric.order_of(len(terms))
    roots, (i, j) = jnp.sqrt(terms[np.diag(symmetric.positions(order))]), np.triu_indices(order)
    return roots[i] * roots[j]


class Semidefinite(Group):
    def count(self, rows: Array) -> int:
        return rows[0].size * symmetric.order_of(rows.shape[0])

    def freedom(self, logs: Array) -> Array:
        """Entry `(i, j)` may take `a[i] + a[j]`."""
        order = symmetric.order_of(len(logs))
        places, (i, j) = symmetric.positions(order), np.triu_indices(order)
        totals = jnp.sum(logs[places], axis=1) + logs[np.diag(places)]
        a = (totals - jnp.sum(totals, axis=0, keepdims=True) / (2 * order + 2)) / (order + 2)
        return a[i] + a[j]

    def sizes(self, terms: Array) -> Array:
        return jnp.maximum(terms, _geometric_means(terms))

    def beside(self, y: Array) -> Array:
        return self.sizes(jnp.abs(y))

    def dropped(self, failing: Array, y: Array) -> Array:
        """Whole rows and columns. An entry off the diagonal takes that of the lesser diagonal one."""
        order = symmetric.order_of(len(y))
        places, (i, j) = symmetric.positions(order), np.triu_indices(order)
        gone, diagonal = failing[np.diag(places)], y[np.diag(places)]
        lesser = (diagonal[:, None] <= diagonal[None]) & ~gone[None]
        gone |= jnp.any(failing[places] & lesser, axis=1)
        return gone[i] | gone[j]

    def outside(self, v: Array, s: Array, margins: Array) -> Array:
        """First the minors of order one and two; then the rows that a negative eigenvector lies in."""
        order = symmetric.order_of(len(v))
        i, j = np.triu_indices(order)
        on_diagonal = blocks.expand(i == j, v.ndim)
        v = jnp.where(on_diagonal, v + margins, jnp.sign(v) * jnp.maximum(jnp.abs(v) - margins, 0))
        means = _geometric_means(jnp.maximum(v, 0.0))
        minors = ~jnp.where(on_diagonal, v >= 0, jnp.abs(v) <= 2**0.5 * means)
        values, vectors = symmetric.eigen(v / blocks.positive_or(means, jnp.inf))
        slack = order * jnp.max(margins / blocks.positive_or(means, jnp.inf), axis=0)
        negative = ~(values >= -jnp.minimum(slack, jnp.finfo(v.dtype).eps ** 0.5)[..., None])
        rows = jnp.any(negative[..., None, :] & ~(vectors**2 < 0.5 / order), axis=-1)
        rows = jnp.moveaxis(rows, -1, 0)
        return jnp.where(self.uniform(minors), minors, rows[i] & rows[j])

    def metric(self, scale: Array) -> Scaling:
        root = jnp.sqrt(scale[:1])[None]
        eye = blocks.identity(symmetric.order_of(scale.shape[0]), root)
        return Congruence(blocks.batch_first(eye * root), blocks.batch_first(eye / root))

    def multiplier(self, prepared: Any, w: Array, guess: Any) -> Array:
        return symmetric.project(w)

    def adapt(
        self, metric: Congruence, start: Array, s: Array, y: Array, gain: Function, reshape: Reshape
    ) -> Scaling:
        values, vectors = symmetric.eigen(y - s)
        factors = jnp.where(values > 0, gain(values), 1 / gain(values))
        square = symmetric.congruence(metric.forward, symmetric.compose(factors, vectors))
        values, vectors = symmetric.eigen(symmetric.pack(square))
        values = start[:1] * reshape(jnp.moveaxis(values, -1, 0) / start[:1])
        root = jnp.sqrt(jnp.moveaxis(values, 0, -1))
        return Congruence(symmetric.compose(root, vectors), symmetric.compose(1 / root, vectors))

    def spectral(self, prepared: Any, w: Array, guess: Any) -> Spectral:
        values, vectors = symmetric.eigen(w)
        return lambda f: Hadamard(vectors, f(symmetric.slopes(values)))
