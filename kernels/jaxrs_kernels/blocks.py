"""Algebra on many small matrices of shape `(rows, columns, *batch)`."""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrs_kernels import lapack, loops

# Up to this order, sums are written out and fuse into one loop over the batch. Beyond it the
# matrices are large enough for library calls to pay.
UNROLLED = 12
# Beyond this order OpenBLAS starts threads for a triangular solve, and they fight XLA's own.
_ONE_THREAD = 31
# Up to this order, an accelerator factorises a lone matrix several times rather than wait for the host.
# Its diagonal is raised by these powers of the machine epsilon.
_QUICK_ORDER, _SHIFT_POWERS = 256, (0.85, 0.55, 0.25)


@jax.custom_jvp
@loops.jit
def once(a: Array) -> Array:
    """`a`, computed once and stored.

    XLA's CPU compiler copies a cheap computation into every loop that reads its result, which for
    chained small products multiplies both the work and the time to compile. It never copies a
    division.
    """
    return loops.by_platform(a, cpu=lambda v: v / (1 + 0 * v), accelerator=lambda v: v)


once.defjvp(lambda primals, tangents: (once(*primals), tangents[0]))


def each_once(tree: Any) -> Any:
    return jax.tree.map(once, tree)


def positive_part(v: Array, mu: Array | None = None) -> Array:
    """`max(v, 0)`, or its smoothing `(v + sqrt(v² + 4 mu)) / 2`, with no cancellation."""
    if mu is None:
        return jnp.maximum(v, 0.0)
    larger = (jnp.where(v > 0, v, -v) + jnp.sqrt(v * v + 4 * mu)) / 2
    return jnp.where(v > 0, larger, mu / larger)


def positive_slope(a: Array, b: Array, mu: Array | None = None) -> Array:
    """The divided difference of `positive_part`, with no cancellation."""
    total = positive_part(a, mu) + positive_part(b, mu)
    return total / positive_or(2 * total - (a + b), 1.0)


def positive_or(value: Array, otherwise: Array | float) -> Array:
    """A safe divisor: `otherwise` where the value is zero, negative or NaN."""
    return jnp.where(value > 0, value, otherwise)


def total(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def expand(a: Any, ndim: int) -> Array:
    """Append unit axes, so that `a` broadcasts over batch axes."""
    return a.reshape(a.shape + (1,) * (ndim - a.ndim))


def _add_up(term: Callable[[int | slice], Array], count: int) -> Array:
    """The sum of `term(i)`, where a slice gives several terms along the leading axis.

    A long sum is written out in stages. On a CPU, XLA's own reduction over a leading axis is up to
    forty times slower, depending on the shape.
    """
    if count == 0:
        return jnp.sum(term(slice(0)), axis=0)
    if count <= UNROLLED:
        return total(map(term, range(count)))
    width = -(-count // UNROLLED)
    whole = count - count % width
    partial = once(total(term(slice(i, i + width)) for i in range(0, whole, width)))
    rest = [] if whole == count else [_add_up(term(slice(whole, count)).__getitem__, count - whole)]
    return total([_add_up(partial.__getitem__, width), *rest])


@loops.jit
def dot(a: Array, b: Array) -> Array:
    """The sum of products over the leading axis."""
    return loops.by_platform(
        cpu=lambda: _add_up(lambda i: a[i] * b[i], len(a)),
        # XLA's GPU compiler would store the slices of a factor that is broadcast.
        accelerator=lambda: _add_up((a * b).__getitem__, len(a)),
    )


def fold(operation: Any, a: Array) -> Array:
    """Reduce over the leading axis."""
    return functools.reduce(operation, a) if len(a) <= UNROLLED else operation.reduce(a, axis=0)


@functools.partial(loops.jit, static_argnums=(1,))
def summed(a: Array, axis: int) -> Array:
    if a.shape[axis] > UNROLLED and axis % a.ndim == a.ndim - 1:
        return a @ jnp.ones(a.shape[-1], a.dtype)
    return _add_up(jnp.moveaxis(a, axis, 0).__getitem__, a.shape[axis])


def transpose(matrix: Array) -> Array:
    return jnp.swapaxes(matrix, 0, 1)


def matvec(matrix: Array, vector: Array) -> Array:
    return rmatvec(transpose(matrix), vector)


def rmatvec(matrix: Array, vector: Array) -> Array:
    return dot(matrix, vector[:, None])


def inner(a: Array, b: Array) -> Array:
    """`aᵀ b`."""
    if a.shape[0] <= UNROLLED:
        return dot(a[:, :, None], b[:, None])
    return jnp.einsum("ki...,kj...->ij...", a, b)


def matmul(a: Array, b: Array) -> Array:
    return inner(transpose(a), b)


def identity(order: int, like: Array) -> Array:
    """An identity that broadcasts against the matrices `like`."""
    return expand(jnp.eye(order, dtype=like.dtype), like.ndim)


def diagonal(matrix: Array) -> Array:
    return jnp.moveaxis(jnp.diagonal(matrix, axis1=0, axis2=1), -1, 0)


def add_diagonal(matrix: Array, entries: Array) -> Array:
    return matrix + identity(matrix.shape[0], matrix) * entries[None]


def batch_first(matrix: Array) -> Array:
    return jnp.moveaxis(matrix, (0, 1), (-2, -1))


def batch_last(matrix: Array) -> Array:
    return jnp.moveaxis(matrix, (-2, -1), (0, 1))


def cholesky(matrix: Array) -> Array:
    """Lower factors, batch axes first. One that rounding breaks is redone with a larger diagonal."""
    if matrix.ndim > 2 or len(matrix) > _QUICK_ORDER:
        return _cholesky_by_retries(matrix)
    return loops.by_platform(matrix, cpu=_cholesky_by_retries, accelerator=_cholesky_at_once)


def _shifted_cholesky(matrix: Array, share: Array) -> tuple[Array, Array]:
    """The factors with this share of the diagonal added, and which of them failed."""
    eye = jnp.eye(matrix.shape[-1], dtype=matrix.dtype)
    eye = eye.reshape((1,) * (matrix.ndim - 2) + eye.shape)
    root = lapack.cholesky(matrix + share * eye * jnp.abs(matrix))
    return root, ~jnp.isfinite(root[..., -1:, -1:])


def _cholesky_by_retries(matrix: Array) -> Array:
    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, share, _ = state
        root, failed = _shifted_cholesky(matrix, share)
        share = jnp.where(failed, 30 * jnp.maximum(share, jnp.finfo(matrix.dtype).eps), share)
        return root, share, jnp.any(failed & (share < 1))

    start = (matrix, jnp.zeros_like(matrix[..., :1, :1]), jnp.asarray(True))
    return loops.while_loop(lambda state: state[2], attempt, start)[0]


def _cholesky_at_once(matrix: Array) -> Array:
    """One batched call tries every shift, so that the host need not wait to learn of a failure."""
    shares = jnp.array(
        [0, *(jnp.finfo(matrix.dtype).eps ** p for p in _SHIFT_POWERS)], matrix.dtype
    )
    roots, failed = _shifted_cholesky(matrix[None], expand(shares, 3))
    return roots[jnp.argmin(failed.ravel())]


def _lower_inverse(lower: Array) -> Array:
    """The inverses of lower triangles, batch axes first, by halves."""
    order = lower.shape[-1]
    if order <= _ONE_THREAD:
        return lapack.lower_inverse(lower)
    # With an odd order the halves share a row, and the second's first row and column are dropped.
    half, shared = -(-order // 2), order % 2
    top, bottom = _lower_inverse(jnp.stack([lower[..., :half, :half], lower[..., -half:, -half:]]))
    bottom = bottom[..., shared:, shared:]
    corner = -bottom @ lower[..., half:, :half] @ top
    return jnp.block([[top, jnp.zeros_like(corner.mT)], [corner, bottom]])


@loops.jit
def inverse_root(matrix: Array) -> Array:
    """`L⁻¹` for the Cholesky factor of each positive definite `matrix = L Lᵀ`."""
    order = matrix.shape[0]
    if order == 0:
        return matrix
    if order > UNROLLED or matrix.ndim == 2:
        return batch_last(_lower_inverse(cholesky(batch_first(matrix))))

    return loops.by_platform(matrix, cpu=_by_rows, accelerator=_by_entries)


def _by_entries(matrix: Array) -> Array:
    """Each entry's own formula, so that the whole is one pass over memory."""
    order, eps = len(matrix), jnp.finfo(matrix.dtype).eps
    # Without the barrier, each column's kernel would work the entries out again.
    entry = jax.lax.optimization_barrier(
        [[row[j] for j in range(i + 1)] for i, row in enumerate(matrix)]
    )
    lower: dict[tuple[int, int], Array] = {}
    inverse: dict[tuple[int, int], Array] = {}
    for i in range(order):
        for j in range(i + 1):
            left = entry[i][j] - sum(lower[i, k] * lower[j, k] for k in range(j))
            lower[i, j] = left * inverse[j, j] if j < i else left
        inverse[i, i] = jax.lax.rsqrt(jnp.maximum(lower[i, i], eps * entry[i][i]))
        for j in range(i):
            inverse[i, j] = -inverse[i, i] * sum(lower[i, k] * inverse[k, j] for k in range(j, i))
    zero = jnp.zeros_like(matrix[0, 0])
    entries = [inverse.get((i, j), zero)[None] for i in range(order) for j in range(order)]
    return jnp.concatenate(entries).reshape(matrix.shape)


def _by_rows(matrix: Array) -> Array:
    order = len(matrix)
    index = expand(jnp.arange(order), matrix.ndim - 1)
    floor = jnp.finfo(matrix.dtype).eps * diagonal(matrix)

    # One square array holds both results: the inverse grows in the columns already eliminated.
    def eliminate(j: Array, work: Array) -> Array:
        pivot = jnp.sqrt(jnp.maximum(work[j, j], floor[j]))[None]
        row = once(jnp.where(index == j, 1.0, work[j]) / pivot)
        below = once(jnp.where(index > j, row, jnp.where(index == j, -1.0, 0.0)))
        kept = (index[:, None] < j) | ((index[:, None] > j) & (index[None] != j))
        return jnp.where(kept, work, 0.0) - below[:, None] * row[None]

    work = loops.fori_loop(0, order, eliminate, matrix)
    return jnp.where(index[:, None] >= index[None], work, 0.0)


def cross(a: Array | tuple[Array, ...], b: Array | tuple[Array, ...]) -> tuple[Array, ...]:
    return tuple(a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3))


def inverse(matrix: Array) -> Array:
    """The inverse; of order three it is accurate when the rows are nearly orthogonal."""
    if matrix.shape[0] != 3:
        return batch_last(lapack.inv(batch_first(matrix)))
    cofactors = jnp.stack([jnp.stack(cross(matrix[i - 2], matrix[i - 1])) for i in range(3)], 1)
    return cofactors / dot(matrix[0], cofactors[:, 0])[None, None]


def orthogonalise_rows(matrix: Array, sweeps: int = 2) -> Array:
    """`Q matrix` for an orthogonal `Q` that leaves rows nearly orthogonal.

    The row norms are then the singular values. Order three uses one-sided Jacobi rotations, which
    cost a small part of a library SVD.
    """
    if matrix.shape[0] != 3:
        _, values, right = lapack.svd(batch_first(matrix))
        return batch_last(values[..., None] * right)

    def rotate(_: Array, rows: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        a, b, c = rows
        overlap, gap = 2 * dot(a, b), dot(b, b) - dot(a, a)
        divisor = jnp.abs(gap) + jnp.sqrt(gap**2 + overlap**2) + jnp.finfo(a.dtype).tiny
        tangent = jnp.where(gap < 0, -overlap, overlap) / divisor
        cosine = 1 / jnp.sqrt(1 + tangent**2)[None]
        return cosine * (tangent[None] * a + b), c, cosine * (a - tangent[None] * b)

    return jnp.stack(loops.few(3 * sweeps, rotate, (matrix[0], matrix[1], matrix[2])))
