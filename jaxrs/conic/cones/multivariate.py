"""Perspective cones of losses with several arguments."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrs.conic.cones.group import Spectral
from jaxrs.conic.cones.skewed import Skewed, from_eigenvectors
from jaxrs.conic.scalings import Matrices
from jaxrs.losses import Loss
from jaxrs_kernels import blocks, epigraph, lapack


class Multivariate(Skewed):
    loss: Loss  # parameters stacked along the first axis of cones

    def prepare(self, metric: Matrices) -> Array:
        return metric.forward

    def multiplier(self, prepared: Array, w: Array, guess: Any) -> Array:
        def project(loss: Loss, metric: Array, v: Array) -> Array:
            one = jax.vmap(lambda m, t: epigraph.project(loss, m, t), (2, 1), 1)
            return one(metric.reshape(len(v), len(v), -1), v.reshape(len(v), -1)).reshape(v.shape)

        return w + jax.vmap(project, (0, 2, 1), 1)(self.loss, prepared, jnp.negative(w))

    def spectral(self, prepared: Array, w: Array, guess: Any) -> Spectral:
        _, linear = jax.linearize(lambda v: self.multiplier(prepared, v, guess), w)
        probes = jnp.broadcast_to(blocks.identity(w.shape[0], w[None]), (w.shape[0], *w.shape))
        jacobian = blocks.batch_first(jax.vmap(linear)(probes))
        values, vectors = lapack.eigh((jacobian + jacobian.mT) / 2)
        values = jnp.moveaxis(jnp.clip(values, 0.0, 1.0), -1, 0)
        return from_eigenvectors(values, blocks.batch_last(vectors.mT))
