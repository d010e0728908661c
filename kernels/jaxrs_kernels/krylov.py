"""Krylov methods whose memory is fixed, whatever the number of steps."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrs_kernels import loops, trees
from jaxrs_kernels.trees import Tree

# A cycle that leaves more than this share of its residual is the last.
_LEAST_GAIN = 0.7


def conjugate_gradients(
    operator: Callable[[Tree], Tree],
    preconditioner: Callable[[Tree], Tree],
    rhs: Tree,
    start: Tree | None = None,
    *,
    rtol: float,
    atol: float = 0.0,
    steps: int,
) -> Tree:
    """JAX's method for a positive definite system, in a form that also runs inside `shard_map`."""
    # There, JAX 0.12 mistypes a constant `atol`, even its own default.
    floor = loops.varying(jnp.asarray(atol, jax.tree.leaves(rhs)[0].dtype))
    return jax.scipy.sparse.linalg.cg(
        operator, rhs, start, tol=rtol, atol=floor, maxiter=steps, M=preconditioner
    )[0]


class _Krylov(NamedTuple):
    x: Array
    rhs: Array
    residual: Array
    directions: Array
    images: Array
    at_restart: Array  # the residual's norm
    slot: Array  # of the next direction; -1 where the residual is to be measured afresh
    cycle: Array
    going: Array


def conjugate_residuals(
    operator: Callable[[Array, Array], Array],
    seed: Array,
    tolerance: Array,
    memory: int,
    cycles: int,
) -> Array:
    """Solve `operator(x, False) = operator(seed, True)` by restarted conjugate residuals.

    One function gives both sides so that it is compiled once. It should have a norm near one. Its
    rounding may be large, and the recurrence does not see that, so each cycle ends by measuring the
    true residual. The method stops when that meets the relative tolerance, or when a whole cycle
    gains little. A step is refused once the residual is numerically in the null space, so a
    singular system gives a bounded answer.
    """
    negligible = jnp.finfo(seed.dtype).eps ** 0.5

    def extend(state: _Krylov) -> _Krylov:
        measuring, first, slot = state.slot < 0, state.cycle == 0, jnp.maximum(state.slot, 0)
        direction = jnp.where(measuring & ~first, state.x, state.residual)
        image = operator(direction, first)
        rhs = jnp.where(first, image, state.rhs)
        measured = jnp.where(first, image, rhs - image)

        def orthogonalise(i: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            overlap = state.images[i] @ pair[1]
            return pair[0] - overlap * state.directions[i], pair[1] - overlap * state.images[i]

        direction, image = loops.fori_loop(0, slot, orthogonalise, (direction, image))
        length = jnp.linalg.norm(image)
        useful = ~measuring & (length > negligible * jnp.linalg.norm(state.residual))
        direction, image = trees.keep(useful, (direction / length, image / length))
        step = image @ state.residual
        residual = jnp.where(measuring, measured, state.residual - step * image)
        size = jnp.linalg.norm(residual)
        unmet = size > tolerance * jnp.linalg.norm(rhs)
        extends = measuring | (useful & unmet & (slot + 1 < memory))
        gained = size <= _LEAST_GAIN * state.at_restart
        # The first cycle's rounding grows with the whole solution, and so says nothing of the next.
        restarts = unmet & (gained | (state.cycle <= 1))
        return _Krylov(
            state.x + step * direction,
            rhs,
            residual,
            state.directions.at[slot].set(direction),
            state.images.at[slot].set(image),
            jnp.where(measuring, size, state.at_restart),
            jnp.where(extends, state.slot + 1, -1),
            state.cycle + measuring,
            jnp.where(measuring, restarts, extends | (gained & (state.cycle < cycles))),
        )

    empty, zero = jnp.zeros((memory, seed.size), seed.dtype), jnp.zeros((), seed.dtype)
    counts = jnp.asarray(-1), jnp.asarray(0)
    start = _Krylov(0 * seed, seed, seed, empty, empty, zero, *counts, jnp.any(seed != 0))
    return loops.while_loop(lambda state: state.going, extend, start).x


def largest_eigenvalue(
    operator: Callable[[Tree], Tree], like: Tree, steps: int = 60
) -> tuple[Array, Array]:
    """A lower bound for a symmetric operator, by Lanczos steps, and a close upper estimate."""
    start = trees.random_like(like, jax.random.key(0))
    start = trees.scale(1 / trees.norm(start), start)
    zero = jnp.zeros((), jax.tree.leaves(like)[0].dtype)

    def advance(state: tuple[Tree, Tree, Array], _: None) -> tuple[Tree, tuple[Array, Array]]:
        vector, previous, coupling = state
        image = trees.add(operator(vector), previous, -coupling)
        diagonal = trees.dot(image, vector)
        image = trees.add(image, vector, -diagonal)
        coupling = trees.norm(image)
        image = trees.keep(coupling > 0, trees.scale(1 / coupling, image))
        return (image, vector, coupling), (diagonal, coupling)

    _, (diagonal, coupling) = loops.scan(
        advance, (start, trees.zeros_like(like), zero), length=steps
    )
    band = jnp.diag(coupling[:-1], 1)
    values, vectors = jnp.linalg.eigh(jnp.diag(diagonal) + band + band.T)
    return values[-1], values[-1] + jnp.abs(coupling[-1] * vectors[-1, -1])
