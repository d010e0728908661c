"""Cones that are projected in any metric, so that each has a full small matrix as its own."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrs.conic.cones.group import Function, Group, Reshape
from jaxrs.conic.scalings import Matrices, Scaling
from jaxrs_kernels import blocks


class Skewed(Group):
    def metric(self, scale: Array) -> Scaling:
        eye = blocks.identity(scale.shape[0], scale[None])
        return Matrices(eye * scale[None], eye / scale[None])

    def adapt(
        self, metric: Matrices, start: Array, s: Array, y: Array, gain: Function, reshape: Reshape
    ) -> Scaling:
        lengths = [jnp.sqrt(blocks.dot(v, v)) for v in (y, s)]
        factors = gain(lengths[0]), 1 / gain(lengths[1])
        across = jnp.sqrt(factors[0] * factors[1])
        matrix = across[None, None] * metric.forward
        for v, length, factor in zip((y, s), lengths, factors, strict=True):
            unit = v / jnp.where(length > 0, length, 1.0)[None]
            pulled = (factor - across)[None] * blocks.rmatvec(metric.forward, unit)
            matrix += unit[:, None] * pulled[None]
        matrix = blocks.orthogonalise_rows(matrix)
        columns = blocks.transpose(matrix)
        values = jnp.sqrt(blocks.dot(columns, columns)) / start
        matrix *= (reshape(values) / values)[:, None]
        return Matrices(matrix, blocks.inverse(matrix))

    def spectral(self, prepared: Any, w: Array, hint: Any, f: Function) -> Scaling:
        _, linear = jax.linearize(lambda v: self.smooth_multiplier(prepared, v, hint), w)
        probes = jnp.broadcast_to(blocks.identity(w.shape[0], w[None]), (w.shape[0], *w.shape))
        values, vectors = jnp.linalg.eigh(blocks.batch_first(jax.vmap(linear)(probes)))
        values = f(jnp.clip(values, 0.0, 1.0))[..., None, :]
        forward, backward = ((vectors * t) @ vectors.mT for t in (values, 1 / values))
        return Matrices(blocks.batch_last(forward), blocks.batch_last(backward))
