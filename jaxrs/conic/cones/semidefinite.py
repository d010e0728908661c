"""Positive semidefinite cones. Their metrics are congruences, which keep the cone."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.conic.cones.group import Function, Group, Reshape, Spectral
from jaxrs.conic.scalings import Congruence, Hadamard, Scaling
from jaxrs_kernels import blocks, symmetric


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
        order = symmetric.order_of(len(terms))
        roots, (i, j) = jnp.sqrt(terms[np.diag(symmetric.positions(order))]), np.triu_indices(order)
        return jnp.maximum(terms, roots[i] * roots[j])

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
