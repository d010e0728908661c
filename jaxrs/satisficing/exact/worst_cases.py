"""Each sample's worst case on a box, and the fragility that follows from them.

Where the evaluation is the largest of some convex functions of one affine argument each, a worst `z`
raises or lowers one argument as far as its penalty allows. Each such argument and way is a *try*,
and `moves` lists a few candidates for it.

The fragility is the root of a convex, falling function of `k`: the mean over samples of
`max g(x, z) - k p(z - sample)`, less the target. Dinkelbach's iteration is Newton's method on it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxrs.losses import Loss
from jaxrs.satisficing.exact import moves as worst_moves
from jaxrs.satisficing.exact.moves import Moves
from jaxrs.satisficing.lowering.records import Euclidean, Norm
from jaxrs_kernels import blocks, loops
from jaxrs_kernels.blocks import positive_or

MOST_STEPS = 500
_CONVERGED = 1e-12  # the relative rise of `k` that ends the iteration


class Worst(NamedTuple):
    """One candidate for each sample."""

    loss: Float[Array, " samples"]
    cost: Float[Array, " samples"]
    level: Float[Array, " samples"]  # as in `Moves`
    moves: Float[Array, "n samples"]


class Candidates(NamedTuple):
    loss: Float[Array, "tries candidates samples"]
    moves: Moves  # with a leading axis over the tries
    rooms: Float[Array, "tries n samples"]
    directions: Float[Array, "tries n"]  # in which each coordinate moves

    def values(self, k: Array) -> Float[Array, "all samples"]:
        return (self.loss - k * self.moves.cost).reshape(-1, self.loss.shape[-1])

    def pick(self, index: Array, samples: Array | None = None) -> Worst:
        """One row of `values` for each sample, or for each of some."""
        moves, count = self.moves, self.loss.shape[1]
        rooms = self.rooms if samples is None else self.rooms[..., samples]
        samples = jnp.arange(index.size) if samples is None else samples
        place = index // count, index % count, samples
        loss, cost, level, whole = (
            part.at[place].get(mode="promise_in_bounds")
            for part in (self.loss, moves.cost, moves.level, moves.whole)
        )
        part = jnp.minimum(rooms, level[None, None] * moves.rate[..., None])
        lengths = jnp.where(moves.rank[..., None] < whole[None, None], rooms, part)
        tried = jnp.arange(len(lengths))[:, None] == place[0][None]
        moved = jnp.where(tried[:, None], self.directions[..., None] * lengths, 0.0)
        return Worst(loss, cost, level, blocks.summed(moved, 0))

    def worst(self, k: Array) -> Worst:
        return self.pick(jnp.argmax(self.values(k), axis=0))


def rooms_along(
    slopes: Float[Array, "tries n"], rooms: Float[Array, "2 n samples"]
) -> Float[Array, "tries n samples"]:
    """How far each coordinate can go in the way that its slope points."""
    slopes = slopes[..., None]
    return jnp.where(slopes > 0, rooms[:1], jnp.where(slopes < 0, rooms[1:], 0.0))


def candidates(
    loss: Loss,
    penalty: Norm | Euclidean,
    arguments: Float[Array, "tries samples"],
    signs: Float[Array, " tries"],
    slopes: Float[Array, "tries n"],
    rooms: Float[Array, "tries n samples"],
    k: Array,
) -> Candidates:
    """A try moves its argument by `sign` times its gain; `slopes` have that sign in them already."""
    moves = jax.vmap(worst_moves.candidates, (None, 0, 0, None))(penalty, jnp.abs(slopes), rooms, k)
    reached = arguments[:, None] + signs[:, None, None] * moves.gain
    return Candidates(loss(reached), moves, rooms, jnp.sign(slopes))


def ratio(worst: Worst, weights: Array, target: Array) -> Array:
    """The `k` at which these scenarios just meet the target: never more than the fragility."""
    cost = weights @ worst.cost
    return jnp.where(cost > 0, weights @ (worst.loss - target) / positive_or(cost, 1.0), 0.0)


def fragility(
    worst: Callable[[Array], Worst], weights: Array, target: Array, guess: Array
) -> tuple[Array, Array, Array]:
    """The least `k` that meets the target, its number of steps, and the mean worst row at the guess."""

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        _, k, count, value = state
        now = worst(k)
        found, row = jax.lax.stop_gradient((ratio(now, weights, target), now.loss - k * now.cost))
        found, value = jnp.maximum(found, 0.0), jnp.where(count == 0, weights @ row, value)
        # The guess may be too large. Every later step starts below the root, and rises.
        return jnp.where((count == 0) & (found < k), -1.0, k), found, count + 1, value

    def rising(state: tuple[Array, ...]) -> Array:
        return (state[1] > state[0] * (1 + _CONVERGED)) & (state[2] < MOST_STEPS)

    start: tuple[Array, ...] = jnp.full_like(guess, -1.0), guess, jnp.asarray(0), guess
    settled, last, count, value = loops.while_loop(rising, improve, start)
    return jnp.maximum(settled, last), count, value
