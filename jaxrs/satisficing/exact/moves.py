"""Candidates for each sample's worst move on a box, for a convex loss of one linear argument."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxrs.satisficing.lowering.records import Euclidean, Norm
from jaxrs_kernels import blocks, loops
from jaxrs_kernels.blocks import positive_or

_ENTRIES_AT_ONCE = 1_000_000  # in the Euclidean candidates, which take `n²` for each sample


class Moves(NamedTuple):
    """Coordinate `i` goes all the way if `rank[i] < whole`, and else by `min(room, level rate[i])`."""

    gain: Float[Array, "candidates samples"]  # in the argument
    cost: Float[Array, "candidates samples"]
    level: Float[Array, "candidates samples"]
    whole: Float[Array, "candidates samples"]
    rank: Float[Array, " n"]  # 0 for the steepest
    rate: Float[Array, " n"]


def _ranks(steepness: Float[Array, " n"]) -> Float[Array, " n"]:
    """By comparisons, which for any usual `n` are quicker than XLA's sort."""
    mine, index = steepness[:, None], jnp.arange(steepness.size)
    ahead = (steepness[None] > mine) | ((steepness[None] == mine) & (index[None] < index[:, None]))
    return jnp.sum(ahead, axis=1, dtype=steepness.dtype)


def _under_l1(steepness: Array, rooms: Array) -> Moves:
    """Some of the steepest coordinates go all the way, and the others stay."""
    rank, whole = _ranks(steepness), jnp.arange(steepness.size + 1.0)[:, None]
    taken = (rank[None] < whole).astype(rooms.dtype)
    gain, cost = jnp.stack([taken * steepness[None], taken]) @ rooms
    whole = jnp.broadcast_to(whole, gain.shape)
    return Moves(gain, cost, jnp.zeros_like(gain), whole, rank, jnp.ones_like(rank))


def _under_budget(steepness: Array, rooms: Array, budget: Array) -> Moves:
    """A worst move is best for a linear loss at some price. As that price falls, either the steepest
    coordinate that is left goes all the way, or the level of the others rises to the next room. So one
    path of `2n + 1` vertices holds them all."""
    n, rank = steepness.size, _ranks(steepness)
    steep, place = steepness[:, None], rank[:, None]

    def join(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
        return (*map(jnp.add, a[:4], b[:4]), jnp.minimum(a[4], b[4]))

    def next_vertex(vertex: Array, _: None) -> tuple[Array, Array]:
        gain, cost, level, whole = vertex
        beyond, following, taken = rooms > level[None], place == whole[None], place < whole[None]
        terms = (
            jnp.where(beyond & ~taken, steep, 0.0),
            jnp.where(beyond & taken, 1.0, 0.0),
            jnp.where(following, steep, 0.0),
            jnp.where(following & beyond, rooms - level[None], 0.0),
            jnp.where(beyond, rooms, jnp.inf),
        )
        # One pass over the rooms: four sums, and the next room.
        rest, used, slope, length, room = jax.lax.reduce(terms, (0.0,) * 4 + (np.inf,), join, (0,))
        spare = budget - used
        rises = (rest >= slope * spare) & (room < jnp.inf)
        room = jnp.where(rises, room, level)
        risen = gain + rest * (room - level), cost + spare * (room - level), room, whole
        gone = gain + slope * length, cost + length, level, whole + 1
        vertex = jnp.where(rises[None], jnp.stack(risen), jnp.stack(gone))
        return vertex, vertex

    still = jnp.zeros_like(rooms, shape=(4, rooms.shape[1]))

    def walk(unroll: bool) -> Array:
        return loops.scan(next_vertex, still, length=2 * n, unroll=unroll)[1]

    path = loops.by_platform(
        cpu=lambda: walk(False), accelerator=lambda: walk(n <= blocks.UNROLLED)
    )
    path = jnp.concatenate([still[None], path])
    return Moves(path[:, 0], path[:, 1], path[:, 2], path[:, 3], rank, jnp.ones_like(rank))


def _euclidean(steepness: Array, rooms: Array, k: Array) -> Moves:
    """A worst move is `min(room, θ steepness)`. With the coordinates at their sides known, it has
    `‖move‖ = θ k`, so there is one candidate for each number of those."""
    rate = jax.lax.stop_gradient(steepness)

    def one(room: Array) -> tuple[Array, Array, Array]:
        stops = room / positive_or(steepness, jnp.inf)
        stopped = stops[None] <= stops[:, None]
        held, free = stopped @ room**2, ~stopped @ steepness**2
        level = jnp.sqrt(positive_or(held, 1.0) / positive_or(k**2 - free, jnp.inf))
        level = jax.lax.stop_gradient(jnp.concatenate([jnp.zeros(1), level, 2 * stops]))
        moves = jnp.minimum(room[None], level[:, None] * rate[None])
        square = jnp.sum(moves**2, axis=1)
        cost = jnp.where(square > 0, jnp.sqrt(positive_or(square, 1.0)), 0.0)
        return moves @ steepness, cost, level

    size = max(1, _ENTRIES_AT_ONCE // steepness.size**2)
    gain, cost, level = (part.T for part in jax.lax.map(one, rooms.T, batch_size=size))
    return Moves(gain, cost, level, jnp.zeros_like(gain), jnp.zeros_like(rate), rate)


def candidates(
    penalty: Norm | Euclidean,
    steepness: Float[Array, " n"],
    rooms: Float[Array, "n samples"],
    k: Array,
) -> Moves:
    """Moves within finite rooms, among which is the worst for any convex loss of the gain."""
    if isinstance(penalty, Euclidean):
        return _euclidean(steepness, rooms, k)
    if penalty.kind == "l1":
        return _under_l1(steepness, rooms)
    return _under_budget(steepness, rooms, penalty.budget)
