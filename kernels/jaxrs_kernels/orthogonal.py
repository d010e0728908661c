"""QR and the SVD of one matrix, from operations that a GPU runs for a whole batch at once.

cuSOLVER has no batched routine for a QR factorisation's `Q`, nor for an SVD beyond 32 × 32, and jaxlib
calls it for each member in turn. It does batch the Householder reflectors and triangular solves.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs_kernels import loops

BATCHED_SVD = 32  # the most rows and columns that the library takes a batch of
_MOST_SWEEPS = 30


def qr(a: Array, columns: int) -> tuple[Array, Array]:
    """The first so many columns of `Q`, and the square or wide `R`.

    With the reflectors as the columns of `V`, `Q = I - V T Vᵀ` for `T⁻¹ = diag(1/τ) + triu(VᵀV, 1)`.
    """
    packed, taus = jnp.linalg.qr(a, mode="raw")
    rows, count = len(a), taus.size
    V = jnp.tril(packed.T[:, :count], -1) + jnp.eye(rows, count, dtype=a.dtype)
    coupling, scaled = taus[:, None] * (V.T @ V), taus[:, None] * V[:columns].T
    weights = jax.scipy.linalg.solve_triangular(coupling, scaled, unit_diagonal=True)
    return jnp.eye(rows, columns, dtype=a.dtype) - V @ weights, jnp.triu(packed.T[:count])


def _by_jacobi(a: Array) -> tuple[Array, Array, Array]:
    """Hestenes' method for a square matrix: rotate pairs of its rows until all are orthogonal.

    Each round pairs the first half of the rows with the second, and then reseats them as in a
    round-robin tournament, so that a sweep meets every pair.
    """
    n, half, eps = len(a), -(-len(a) // 2), jnp.finfo(a.dtype).eps
    ring = np.append(np.arange(1, half), np.arange(2 * half - 1, half - 1, -1))
    seats = np.arange(2 * half)
    seats[ring] = np.roll(ring, 1)
    negligible = eps**2 * jnp.sum(a**2)

    def rotate(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        p, q = jnp.split(state[0], 2)
        pp, qq, pq = (jnp.sum(u[:, :n] * v[:, :n], axis=1) for u, v in ((p, p), (q, q), (p, q)))
        skew = jnp.abs(pq) > n**0.5 * eps * jnp.sqrt(pp) * jnp.sqrt(qq)
        skew &= jnp.minimum(pp, qq) > negligible
        gap = (qq - pp) / 2
        tangent = jnp.where(gap < 0, -pq, pq) / (jnp.abs(gap) + jnp.hypot(gap, pq))
        tangent = jnp.where(skew, tangent, 0.0)[:, None]
        cosine = jax.lax.rsqrt(1 + tangent**2)
        turned = jnp.vstack([cosine * (p - tangent * q), cosine * (tangent * p + q)])
        return turned[seats], state[1] | jnp.any(skew)

    def sweep(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        return *loops.fori_loop(0, ring.size, rotate, (state[0], ~state[1])), state[2] + 1

    rows = jnp.pad(jnp.hstack([a, jnp.eye(n, dtype=a.dtype)]), ((0, n % 2), (0, 0)))
    start = rows, jnp.asarray(True), jnp.asarray(0)
    rows = loops.while_loop(lambda s: s[1] & (s[2] < _MOST_SWEEPS), sweep, start)[0][:n]
    values = jnp.linalg.norm(rows[:, :n], axis=1)
    order = jnp.argsort(-values)
    values, rows = values[order], rows[order]
    right = rows[:, :n] / jnp.where(values**2 > negligible, values, jnp.inf)[:, None]
    return rows[:, n:].T, values, right


def svd(a: Array) -> tuple[Array, Array, Array]:
    """The thin SVD. The right vector of a singular value that is rounding may be zero."""
    if max(a.shape) <= BATCHED_SVD or not a.size:
        left, values, right = jnp.linalg.svd(a, full_matrices=False)
        return left, values, right
    if len(a) < a.shape[1]:
        Q, R = qr(a.T, len(a))
        left, values, right = svd(R.T)
        return left, values, right @ Q.T
    Q, R = qr(a, a.shape[1])
    left, values, right = svd(R) if len(R) <= BATCHED_SVD else _by_jacobi(R)
    return Q @ left, values, right
