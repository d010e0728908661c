"""Symmetric matrices stored as lower triangles by columns, off-diagonals times √2."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs_kernels import blocks, lapack, loops
from jaxrs_kernels.precision import precise

_SWEEPS = 5  # of Jacobi's method, which at order three reaches rounding in four
_MANY = 16  # matrices, from which one pass over all of them is quicker than a library call for each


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


def eigen(v: Array) -> tuple[Array, Array]:
    """The eigenvalues of each stored matrix, in any order, and their eigenvectors."""
    if len(v) != 6 or v[0].size < _MANY:
        return lapack.eigh(unpack(v))

    def rotate(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        """Jacobi's rotation of the first two axes. The first axis then goes last."""
        (a, b, c, ab, bc, ca), p, q, r = state
        gap = (b - a) / 2
        tangent = ab / blocks.positive_or(jnp.abs(gap) + jnp.hypot(gap, ab), 1.0)
        tangent = blocks.once(jnp.where(gap < 0, -tangent, tangent))
        cos = 1 / jnp.sqrt(1 + tangent**2)
        sin, shift = tangent * cos, tangent * ab
        entries = b + shift, c, a - shift, sin * ca + cos * bc, cos * ca - sin * bc, 0 * ab
        return jnp.stack(entries), sin[None] * p + cos[None] * q, r, cos[None] * p - sin[None] * q

    entries = jnp.stack([v[0], v[3], v[5], *(v[i] * math.sqrt(0.5) for i in (1, 4, 2))])
    axes = jnp.broadcast_to(blocks.identity(3, v[None]), (3, 3, *v.shape[1:]))
    entries, *vectors = loops.few(3 * _SWEEPS, rotate, (entries, *axes))
    return jnp.moveaxis(entries[:3], 0, -1), blocks.batch_first(jnp.stack(vectors, axis=1))


def slopes(values: Array, mu: Array | None = None) -> Array:
    """Divided differences of the positive part: the eigenvalues of the projection's Jacobian."""
    return blocks.positive_slope(values[..., :, None], values[..., None, :], mu)


def hadamard(vectors: Array, weights: Array, v: Array) -> Array:
    """Scale each entry of `v`, written in the basis `vectors`, by its weight."""
    return pack(congruence(vectors, weights * congruence(vectors.mT, unpack(v))))


def _jordan(a: Array, b: Array) -> Array:
    """`AB + BA`."""
    product = unpack(a) @ unpack(b)
    return pack(product + product.mT)


@jax.custom_jvp
@precise
def project(v: Array, mu: Array | None = None) -> Array:
    """The nearest positive semidefinite matrix, or its smoothing by a constant `mu`."""
    values, vectors = eigen(v)
    return pack(compose(blocks.positive_part(values, mu), vectors))


@project.defjvp
@precise
def _project_jvp(primals: tuple[Array, Any], tangents: tuple[Array, Any]) -> tuple[Array, Array]:
    """With `Y` the image of `V`, and `S = 2Y - V`, its tangent solves `SH + HS = YT + TY`.

    Eigenvectors have no derivative where eigenvalues tie, so they are held still. A correction that
    is zero in value carries the higher derivatives of that equation.
    """
    (v, mu), t, image = primals, tangents[0], project(*primals)
    values, vectors = lapack.eigh(unpack(jax.lax.stop_gradient(v)))
    first, root = hadamard(vectors, slopes(values, mu), t), 2 * image - v
    roots = 2 * blocks.positive_part(values, mu) - values  # the eigenvalues of S
    sums = blocks.positive_or(roots[..., :, None] + roots[..., None, :], 1.0)
    moved = [matrix - jax.lax.stop_gradient(matrix) for matrix in (image, root)]
    correction = jax.lax.custom_linear_solve(
        functools.partial(_jordan, root),
        _jordan(moved[0], t) - _jordan(moved[1], first),
        lambda _, missed: hadamard(vectors, 1 / sums, missed),
        symmetric=True,
    )
    return image, first + correction
