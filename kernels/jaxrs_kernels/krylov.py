"""Krylov methods whose memory is fixed, whatever the number of steps."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrs_kernels import loops, trees
from jaxrs_kernels.trees import Tree


class _Krylov(NamedTuple):
    x: Array
    residual: Array
    directions: Array
    images: Array
    goal: Array
    at_restart: Array
    steps: Array
    going: Array


def conjugate_residuals(
    operator: Callable[[Array, Array], Array],
    seed: Array,
    tolerance: Array,
    memory: int,
    cycles: int,
) -> Array:
    """Solve `operator(x, False) = operator(seed, True)` by restarted conjugate residuals.

    One function gives both sides so that it is compiled once. It should have a norm near one. The
    method stops at the relative tolerance, or when a whole cycle gains little. A step is refused
    once the residual is numerically in the null space, so a singular system gives a bounded answer.
    """
    negligible = jnp.finfo(seed.dtype).eps ** 0.5

    def extend(state: _Krylov) -> _Krylov:
        first, slot = state.steps < 0, state.steps % memory
        direction, image = state.residual, operator(state.residual, first)
        rhs, rhs_norm = image, jnp.linalg.norm(image)

        def orthogonalise(i: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            overlap = state.images[i] @ pair[1]
            return pair[0] - overlap * state.directions[i], pair[1] - overlap * state.images[i]

        direction, image = loops.fori_loop(0, slot * ~first, orthogonalise, (direction, image))
        length = jnp.linalg.norm(image)
        useful = ~first & (length > negligible * jnp.linalg.norm(state.residual))
        direction, image = trees.keep(useful, (direction / length, image / length))
        step = image @ state.residual
        residual = jnp.where(first, rhs, state.residual - step * image)
        size, goal = jnp.linalg.norm(residual), jnp.where(first, tolerance * rhs_norm, state.goal)
        cycle_ends = slot == memory - 1
        progressing = first | (useful & ~(cycle_ends & (size > 0.7 * state.at_restart)))
        return _Krylov(
            state.x + step * direction,
            residual,
            state.directions.at[slot].set(direction),
            state.images.at[slot].set(image),
            goal,
            jnp.where(cycle_ends, size, state.at_restart),
            state.steps + 1,
            progressing & (size > goal) & (state.steps + 1 < memory * cycles),
        )

    empty, zero = jnp.zeros((memory, seed.size), seed.dtype), jnp.zeros((), seed.dtype)
    start = _Krylov(0 * seed, seed, empty, empty, zero, zero, jnp.asarray(-1), jnp.any(seed != 0))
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
