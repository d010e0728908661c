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
_MEMORY, _CYCLES = 32, 4

Linear = Callable[[Array], Array]


def conjugate_gradients(
    operator: Callable[[Tree], Tree],
    preconditioner: Callable[[Tree], Tree],
    rhs: Tree,
    start: Tree | None = None,
    *,
    rtol: float,
    atol: Array | float = 0.0,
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
    residual: Array
    directions: Array
    images: Array
    left: Array  # ‖rhs - K x‖ at the last restart
    at_start: Array  # the residual's norm
    at_restart: Array
    slot: Array  # of the next direction; -1 where the residual is to be measured afresh
    cycle: Array
    going: Array


def _conjugate_residuals(
    operator: Linear, preconditioner: Linear, solves: int, rhs: Array, noise: Array, filtered: Array
) -> tuple[Array, Array]:
    """`x` and `‖rhs - K x‖`, from `K x = rhs`, or from `K M K x = K M rhs` if `filtered`.

    The method is preconditioned on the right and keeps each direction's true image, so `M` may be
    inexact. Each cycle ends by measuring the residual, and one that gains little is the last.
    """
    epsilon = jnp.finfo(rhs.dtype).eps

    def extend(state: _Krylov) -> _Krylov:
        measuring, slot = state.slot < 0, jnp.maximum(state.slot, 0)

        # One loop serves a step, a measurement and the filter, so that `K` and `M` are compiled once.
        def apply(i: Array, carried: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            (direction, target, left), measured = carried, measuring & (i == 0)

            def refine(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
                v = jnp.where(measured, state.x, pair[0] + preconditioner(target - pair[1]))
                return v, operator(v)

            count = jnp.where(measured, 1, solves) if solves > 1 else 1
            v, image = loops.fori_loop(0, count, refine, (0 * rhs, 0 * rhs))
            image = jnp.where(measured, rhs - image, image)
            left = jnp.where(measured, jnp.linalg.norm(image), left)
            return jnp.where(i == 0, v, direction), image, left

        def orthogonalise(i: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            overlap = state.images[i] @ pair[1]
            return pair[0] - overlap * state.directions[i], pair[1] - overlap * state.images[i]

        start = state.x, state.residual, state.left
        direction, found, left = loops.fori_loop(0, 1 + filtered, apply, start)
        direction, image = loops.fori_loop(0, slot, orthogonalise, (direction, found))
        length = jnp.linalg.norm(image)
        least = epsilon**0.5 * jnp.linalg.norm(state.residual) + noise * jnp.linalg.norm(direction)
        # The tests are negated so that a NaN reaches the answer, which would otherwise be zero.
        useful = ~measuring & ~(length <= least)
        direction, image = trees.keep(useful, (direction / length, image / length))
        step = image @ state.residual
        x = state.x + step * direction
        residual = jnp.where(measuring, found, state.residual - step * image)
        size = jnp.linalg.norm(residual)
        at_start = jnp.where(state.cycle == 0, size, state.at_start)
        unmet = size > epsilon**0.8 * at_start + 10 * epsilon * jnp.linalg.norm(x)
        gained = ~(size > _LEAST_GAIN * state.at_restart)
        return _Krylov(
            x,
            residual,
            state.directions.at[slot].set(direction),
            state.images.at[slot].set(image),
            left,
            at_start,
            jnp.where(measuring, size, state.at_restart),
            jnp.where(measuring | (useful & unmet & (slot + 1 < _MEMORY)), state.slot + 1, -1),
            state.cycle + measuring,
            ~measuring | (gained & unmet & (state.cycle < _CYCLES)),
        )

    empty, zero = jnp.zeros((_MEMORY, rhs.size), rhs.dtype), jnp.zeros((), rhs.dtype)
    norms, counts = (zero, zero, zero + jnp.inf), (jnp.asarray(-1), jnp.asarray(0))
    start = _Krylov(0 * rhs, rhs, empty, empty, *norms, *counts, jnp.any(rhs != 0))
    end = loops.while_loop(lambda state: state.going, extend, start)
    return end.x, end.left


def solve_singular(
    operator: Linear, preconditioner: Linear, solves: int, rhs: Array, noise: Array
) -> Array:
    """Solve `K x = rhs` as far as `K` is known, where it may be singular.

    Args:
        operator: The product with `K`.
        preconditioner: The product with `M`, the inverse of a regularised `K`.
        solves: How often each step applies `M`, each time to what the last one left.
        rhs: The right side, `(n,)`.
        noise: The error in `K`. A direction that `K` shrinks by more counts as in its null space.

    If a part of `rhs` has no answer, `M` magnifies it into `x`. So where a residual is left, the
    system is solved again behind the filter `K M`, which removes that part. The filter squares the
    condition number, and so its answer is refused if it leaves ten times the first one's residual.
    That solve holds `noise` against the image under `K M K`, so it may leave out more directions.
    """

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        attempts, first, least = state
        found, left = _conjugate_residuals(operator, preconditioner, solves, rhs, noise, attempts)
        return attempts + 1, jnp.where(left > 10 * least, first, found), left

    def unmet(state: tuple[Array, Array, Array]) -> Array:
        return (state[0] < 2) & (state[2] > jnp.finfo(rhs.dtype).eps ** 0.5 * jnp.linalg.norm(rhs))

    start = jnp.asarray(0), 0 * rhs, jnp.full((), jnp.inf, rhs.dtype)
    return loops.while_loop(unmet, attempt, start)[1]


def largest_eigenvalue(
    operator: Callable[[Tree], Tree], like: Tree, steps: int = 60
) -> tuple[Array, Array]:
    """A lower bound for a symmetric operator, by Lanczos steps, and a close upper estimate."""
    start = trees.random_like(like, jax.random.key(0))
    start = trees.scale(1 / trees.norm(start), start)
    zero = jnp.zeros((), jax.tree.leaves(like)[0].dtype)
    steps = min(steps, sum(leaf.size for leaf in jax.tree.leaves(like)))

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
    tridiagonal = jnp.diag(diagonal) + band + band.T
    vector = _top_eigenvector(tridiagonal)
    value = vector @ tridiagonal @ vector
    return value, value + jnp.abs(coupling[-1] * vector[-1])


def _top_eigenvector(matrix: Array) -> Array:
    """Of a small symmetric matrix, by squaring it once for each binary digit, which needs no library."""
    limits = jnp.finfo(matrix.dtype)

    def square(_: Array, power: Array) -> Array:
        power /= jnp.trace(power)
        return power @ power

    shift = 2 * jnp.max(jnp.sum(jnp.abs(matrix), axis=0))
    shifted = matrix + jnp.where(shift > 0, shift, 1.0) * jnp.eye(len(matrix), dtype=matrix.dtype)
    power = loops.fori_loop(0, limits.nmant, square, shifted)
    column = power[jnp.argmax(jnp.diagonal(power))]
    return column / jnp.linalg.norm(column)
