"""Dense factorisations and solves, with any leading batch axes, that cannot deadlock a CPU.

In jaxlib 0.10 a batched LAPACK call hands its members to XLA's thread pool and waits for them. Once
every thread of that pool is inside such a call, none is left to do the work. So on a CPU every call
here takes one matrix, under `vmap` too, and a loop runs over the members. An accelerator gets a
call that takes the whole batch. No other module calls `jax.numpy.linalg` for a factorisation.

Only `eigh` and `solve_positive` have derivatives in reverse mode.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrs_kernels import loops, orthogonal, trees
from jaxrs_kernels.precision import precise


def _unbatched_on_cpu(
    function: Callable[..., Any], batchable: Callable[..., Any] | None = None
) -> Callable[..., Any]:
    """A function of one matrix and further arrays, extended to the matrix's leading axes.

    `batchable` stands in for it in an accelerator's batch, where the library would take turns too.
    """
    single = jax.custom_batching.custom_vmap(function)

    @single.def_vmap
    def rule(size: int, batched: list[bool], *arrays: Array) -> tuple[Any, Any]:
        varying, shared = trees.partition(batched, arrays)

        def member(of: Callable[..., Any]) -> Callable[[list[Array]], Any]:
            return lambda parts: of(*trees.merged(batched, parts, shared))

        in_turn = functools.partial(jax.lax.map, member(single))
        at_once = jax.vmap(member(batchable or function))
        results = loops.by_platform(varying, cpu=in_turn, accelerator=at_once)
        return results, jax.tree.map(lambda _: True, results)

    def call(*arrays: Array) -> Any:
        return single(*arrays) if arrays[0].ndim == 2 else jax.vmap(call)(*arrays)

    return call


# The lower factor, from the lower triangle; NaN if the matrix is not positive definite.
cholesky = _unbatched_on_cpu(lambda a: jnp.linalg.cholesky(a, symmetrize_input=False))
cho_solve = _unbatched_on_cpu(lambda lower, b: jax.scipy.linalg.cho_solve((lower, True), b))
lower_inverse = _unbatched_on_cpu(
    lambda a: jax.scipy.linalg.solve_triangular(a, jnp.eye(len(a), dtype=a.dtype), lower=True)
)
_solve = _unbatched_on_cpu(lambda a, b: jnp.linalg.solve(a, b))
inv = _unbatched_on_cpu(lambda a: jnp.linalg.inv(a))
svd = _unbatched_on_cpu(lambda a: tuple(jnp.linalg.svd(a, full_matrices=False)), orthogonal.svd)
complete_q = _unbatched_on_cpu(
    lambda a: jnp.linalg.qr(a, mode="complete")[0], lambda a: orthogonal.qr(a, len(a))[0]
)
triangle_r = _unbatched_on_cpu(lambda a: jnp.linalg.qr(a, mode="r"))
_eigh = _unbatched_on_cpu(lambda a: tuple(jnp.linalg.eigh(a, symmetrize_input=False)))


@jax.custom_jvp
def eigh(matrix: Array) -> tuple[Array, Array]:
    """The rising eigenvalues and the eigenvectors of a symmetric matrix, from its lower triangle."""
    return _eigh(matrix)


@eigh.defjvp
@precise
def _eigh_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    values, vectors = eigh(*primals)
    rotated, gaps = vectors.mT @ tangents[0] @ vectors, values[..., None, :] - values[..., None]
    eye = jnp.broadcast_to(jnp.eye(values.shape[-1], dtype=values.dtype), gaps.shape)
    rotation = (1 / (gaps + eye) - eye) * rotated
    return (values, vectors), (jnp.diagonal(rotated, axis1=-2, axis2=-1), vectors @ rotation)


def pinv(matrix: Array) -> Array:
    """The pseudo-inverse of one matrix, without the singular values that are rounding."""
    left, values, right = svd(matrix)
    least = 10 * max(matrix.shape) * jnp.finfo(matrix.dtype).eps * jnp.max(values, initial=0.0)
    return right.T / jnp.where(values > least, values, jnp.inf)[None] @ left.T


def solve(matrix: Array, rhs: Array) -> Array:
    """`matrix⁻¹ rhs` for one square matrix, differentiable in both."""
    fixed = jax.lax.stop_gradient(matrix)
    return jax.lax.custom_linear_solve(
        lambda v: matrix @ v, rhs, lambda _, v: _solve(fixed, v), lambda _, v: _solve(fixed.T, v)
    )


def solve_positive(matrix: Array, rhs: Array) -> Array:
    """`matrix⁻¹ rhs` for one positive definite matrix, differentiable in both."""
    lower = cholesky(jax.lax.stop_gradient(matrix))
    return jax.lax.custom_linear_solve(
        lambda v: matrix @ v, rhs, lambda _, v: cho_solve(lower, v), symmetric=True
    )
