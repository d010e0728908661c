"""Whether `P` is symmetric and positive semidefinite, judged after scaling to a unit diagonal."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jax import Array
from jax.experimental.sparse import BCOO

from jaxrs.conic.systems import matrices
from jaxrs.conic.systems.general import CHOLESKY_LIMIT
from jaxrs.runtime import checks
from jaxrs_kernels import krylov, lapack
from jaxrs_kernels.blocks import positive_or

# Less than this is rounding or a finite-difference step, and the two triangles are averaged.
_ASYMMETRY = 1e-3
# Room for a semidefinite matrix that was rounded to float32.
_NEGATIVITY = 1e-6
# The order up to which a sparse matrix is factorised here; beyond, that would cost more than a solve.
_SPARSE_LIMIT = 1000
# Room for rounding in entries that should be zero, in roundings of the largest entry. A Schur
# complement, such as a conditional covariance, leaves some hundreds.
_ROUNDINGS = {"float64": 1000, "float32": 2}


def _floor(dtype: jnp.dtype) -> float:
    """The share of the largest diagonal entry that is added to each, before the scaling."""
    return _ROUNDINGS[jnp.dtype(dtype).name] * float(jnp.finfo(dtype).eps) / _allowance(dtype)


def _allowance(dtype: jnp.dtype) -> float:
    return max(_NEGATIVITY, 1e3 * float(jnp.finfo(dtype).eps))


def require(P: Array | BCOO) -> None:
    """Raise `ValueError` for a concrete `P` that fails."""
    parts = [checks.concrete(leaf) for leaf in jax.tree.leaves(P)]
    if any(part is None for part in parts):
        return
    if isinstance(P, BCOO):
        indices = np.asarray(P.indices)
        stored = (indices < P.shape[0]).all(axis=1)
        entries = np.asarray(P.data)[stored], tuple(indices[stored].T)
        matrix = scipy.sparse.csc_array(entries, shape=P.shape, dtype=float)
    else:
        matrix = np.asarray(P, dtype=float)
    diagonal = np.abs(matrix.diagonal())
    floor = _floor(P.dtype) * (diagonal.max() or 1.0)
    scale = scipy.sparse.diags_array((diagonal + floor) ** -0.5)
    matrix = scale @ matrix @ scale
    if abs(matrix - matrix.T).max() > _ASYMMETRY:
        raise ValueError("P is not symmetric; give the whole matrix, not one triangle.")
    shifted = (matrix + matrix.T) / 2 + _allowance(P.dtype) * scipy.sparse.eye_array(P.shape[0])
    try:
        if isinstance(P, BCOO):
            factors = scipy.sparse.linalg.splu(
                shifted.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}
            )
            pivots = factors.U.diagonal()
        else:
            pivots = np.linalg.cholesky(shifted).diagonal()
    except (RuntimeError, np.linalg.LinAlgError):
        pivots = np.zeros(1)
    if not (pivots > 0).all():
        raise ValueError("P is not positive semidefinite, so the program is not convex.")


def holds(P: Array | BCOO) -> Array:
    """The same test on traced data. For a large matrix it rests on a Lanczos estimate."""
    n = P.shape[0]
    matrix: matrices.Matrix = matrices.Dense(P)  # type: ignore[arg-type]
    if isinstance(P, BCOO):
        matrix = matrices.from_entries(*matrices.entries_of(P), P.shape)
    diagonal = jnp.abs(matrix.diagonal())
    top = jnp.max(diagonal)
    scale = jax.lax.rsqrt(diagonal + _floor(P.dtype) * positive_or(top, 1.0))
    if n <= (_SPARSE_LIMIT if isinstance(P, BCOO) else CHOLESKY_LIMIT):
        dense = matrix.dense() * jnp.outer(scale, scale)
        shift = _allowance(P.dtype) * jnp.eye(n, dtype=P.dtype)
        root = lapack.cholesky((dense + dense.T) / 2 + shift)
        return jnp.all(jnp.isfinite(root)) & (jnp.max(jnp.abs(dense - dense.T)) <= _ASYMMETRY)

    probe = scale * jax.random.rademacher(jax.random.key(0), (n,), P.dtype)
    skew = jnp.max(jnp.abs(scale * (matrix @ probe - matrix.T @ probe)))
    negated, _ = krylov.largest_eigenvalue(lambda x: -scale * (matrix @ (scale * x)), probe, 100)
    return (negated <= _allowance(P.dtype)) & (skew <= _ASYMMETRY)
