"""Symmetric matrices stored as lower triangles by columns, off-diagonals times √2."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs_kernels import blocks, lapack
from jaxrs_kernels.precision import precise


def order_of(rows: int) -> int:
    return (math.isqrt(8 * rows + 1) - 1) // 2


def positions(order: int) -> np.ndarray:
    """The stored row of each entry of the matrix."""
    column, row = np.triu_indices(order)
    table = np.empty((order, order), dtype=np.int32)
    table[row, column] = table[column, row] = np.arange(row.size)
    return table


def unpack(v: Array) -> Array:
    """`(rows, *batch)` to `(*batch, n, n)`."""
    order = order_of(v.shape[0])
    weight = np.where(np.eye(order, dtype=bool), 1.0, math.sqrt(0.5)).astype(v.dtype)
    matrix = jnp.moveaxis(v, 0, -1)[..., positions(order)]
    return matrix * jnp.broadcast_to(weight, matrix.shape)


def pack(matrix: Array) -> Array:
    """`(*batch, n, n)` to `(rows, *batch)`."""
    column, row = np.triu_indices(matrix.shape[-1])
    v = jnp.moveaxis(matrix[..., row, column], -1, 0)
    weight = jnp.asarray(np.where(row == column, 1.0, math.sqrt(2)), v.dtype)
    return v * blocks.expand(weight, v.ndim)


def congruence(factor: Array, matrix: Array) -> Array:
    """`factor matrix factorᵀ`."""
    return factor @ matrix @ factor.mT


def compose(values: Array, vectors: Array) -> Array:
    return (vectors * values[..., None, :]) @ vectors.mT


def slopes(values: Array) -> Array:
    """Divided differences of `max(λ, 0)`: the eigenvalues of the projection's Jacobian."""
    positive = jnp.where(values > 0, values, 0.0)
    size = jnp.abs(values)
    total = size[..., :, None] + size[..., None, :]
    return (positive[..., :, None] + positive[..., None, :]) / blocks.positive_or(total, 1.0)


def hadamard(vectors: Array, weights: Array, v: Array) -> Array:
    """Scale each entry of `v`, written in the basis `vectors`, by its weight."""
    return pack(congruence(vectors, weights * congruence(vectors.mT, unpack(v))))


@jax.custom_jvp
@precise
def project(v: Array) -> Array:
    """The nearest positive semidefinite matrix. The derivative is finite at tied eigenvalues."""
    values, vectors = lapack.eigh(unpack(v))
    return pack(compose(jnp.maximum(values, 0.0), vectors))


@project.defjvp
@precise
def _project_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    values, vectors = lapack.eigh(unpack(primals[0]))
    return project(primals[0]), hadamard(vectors, slopes(values), tangents[0])
