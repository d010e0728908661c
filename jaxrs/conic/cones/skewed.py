"""Cones that are projected in any metric, so that each has a full small matrix as its own."""

import jax.numpy as jnp
from jax import Array

from jaxrs.conic.cones.group import Function, Group, Reshape, Spectral
from jaxrs.conic.scalings import Matrices, Scaling
from jaxrs_kernels import blocks
from jaxrs_kernels.blocks import positive_or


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
            unit = v / positive_or(length, 1.0)[None]
            pulled = blocks.once((factor - across)[None] * blocks.rmatvec(metric.forward, unit))
            matrix += unit[:, None] * pulled[None]
        matrix = blocks.orthogonalise_rows(matrix)
        columns = blocks.transpose(matrix)
        values = jnp.sqrt(blocks.dot(columns, columns)) / start
        matrix *= (reshape(values) / values)[:, None]
        return Matrices(matrix, blocks.inverse(matrix))


def from_eigenvectors(values: Array, vectors: Array) -> Spectral:
    """For eigenvalues `(d, *batch)` and eigenvectors as the rows of `(d, d, *batch)`."""

    def matrices(f: Function) -> Scaling:
        factors = blocks.once(f(values))[:, None]
        forward, backward = (blocks.inner(t * vectors, vectors) for t in (factors, 1 / factors))
        return Matrices(blocks.once(forward), backward)

    return matrices
