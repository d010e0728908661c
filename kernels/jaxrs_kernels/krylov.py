"""Krylov methods whose memory is fixed, whatever the number of steps."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxrs_kernels import trees
from jaxrs_kernels.trees import Tree

Map = Callable[[Array], Array]


def conjugate_residuals(
    operator: Map, rhs: Array, tolerance: float, memory: int, cycles: int
) -> Array:
    """Solve `operator(x) = rhs` by restarted generalised conjugate residuals.

    The operator should have a norm near one. It stops at the relative tolerance, or when a whole
    cycle gains little. A step is refused once the residual is numerically in the null space, so a
    singular system gives a bounded answer.
    """
    goal = tolerance * jnp.linalg.norm(rhs)
    negligible = jnp.finfo(rhs.dtype).eps ** 0.5

    def extend(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, residual, directions, images, count, _ = state
        direction, image = residual, operator(residual)
        for _ in range(2):
            overlap = images @ image
            direction, image = direction - overlap @ directions, image - overlap @ images
        length = jnp.linalg.norm(image)
        useful = length > negligible * jnp.linalg.norm(residual)
        direction, image = trees.keep(useful, (direction / length, image / length))
        step = image @ residual
        directions, images = directions.at[count].set(direction), images.at[count].set(image)
        return x + step * direction, residual - step * image, directions, images, count + 1, useful

    def unfinished(state: tuple[Array, ...]) -> Array:
        return (jnp.linalg.norm(state[1]) > goal) & (state[4] < memory) & state[5]

    def cycle(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, residual, _, count = state
        empty = jnp.zeros((memory, rhs.size), rhs.dtype)
        start = (x, residual, empty, empty, jnp.asarray(0), jnp.asarray(True))
        x, left, *_ = jax.lax.while_loop(unfinished, extend, start)
        size = jnp.linalg.norm(left)
        return x, left, (size > goal) & (size < 0.7 * jnp.linalg.norm(residual)), count + 1

    start = (jnp.zeros_like(rhs), rhs, goal > 0, jnp.asarray(0))
    return jax.lax.while_loop(lambda s: s[2] & (s[3] < cycles), cycle, start)[0]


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

    _, (diagonal, coupling) = jax.lax.scan(
        advance, (start, trees.zeros_like(like), zero), length=steps
    )
    band = jnp.diag(coupling[:-1], 1)
    values, vectors = jnp.linalg.eigh(jnp.diag(diagonal) + band + band.T)
    return values[-1], values[-1] + jnp.abs(coupling[-1] * vectors[-1, -1])
