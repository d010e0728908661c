"""Separation: how the pool takes in the vertices that a trial point shows to matter, in place of its slackest rows.

Each sample's best vertex takes one of its own slots, unless those are all tighter than the spare ones
that would give way. Such crowded samples bid with all their vertices for a quarter of the spare slots.
Own slots come first because any sample may evict a spare row, so there two sets of scenarios could take
each other's places for ever.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxrs.satisficing.exact import parts, scenarios
from jaxrs.satisficing.exact.pool import Owners, Pool, Rows
from jaxrs.satisficing.exact.problem import Problem
from jaxrs.satisficing.exact.worst_cases import Worst
from jaxrs_kernels import blocks

_WORTH = 0.3  # a vertex joins if it beats its sample's rows by this share of the target's slack
_ROUNDING = 1e-14  # of a row
_REPLACED = 4  # one in so many spare slots may change hands in an iteration
# Steps of a sequence of low discrepancy: the plastic number's first two inverse powers, and the golden
# ratio's first.
_BY_CANDIDATE, _BY_SAMPLE, _BY_ITERATION = 0.7548776662, 0.5698402910, 0.6180339887


class Separation(NamedTuple):
    """What the worst cases at a trial point showed."""

    pool: Pool
    joined: Bool[Array, " *rows"]
    worst: Array  # the mean worst row
    gain: Array  # by how much that exceeds the old pool's
    free: Array  # the mean worst loss at k = 0


class _Own(NamedTuple):
    worst: Float[Array, " samples"]
    free: Float[Array, " samples"]
    gains: Bool[Array, " samples"]
    vertex: Worst


class _Bids(NamedTuple):
    """For spare slots."""

    score: Float[Array, " bids"]
    owner: Int[Array, " bids"]
    vertex: Worst


def _largest(scores: Array, count: int) -> Int[Array, " count"]:
    """XLA's quick `top_k` is for float32 alone."""
    ranked = scores / blocks.positive_or(jnp.max(scores), 1.0)
    return jax.lax.top_k(ranked.astype(jnp.float32), count)[1]


def _offers(
    part: parts.Part, u: Array, bar: Array, has_slot: Array, bids: int, iteration: Array
) -> tuple[_Own, _Bids]:
    """A vertex gains what its row is above its sample's `bar`."""
    problem, k, samples = part.problem, u[-1], part.size
    found = scenarios.candidates(problem, problem.coefficients(u), k)
    values = found.values(k)
    worst, free = (blocks.fold(jnp.maximum, v) for v in (values, found.values(0 * k)))
    gains, order = values - part.of(bar)[None], np.arange(len(values))[:, None]
    # Under a nearly linear loss all samples have the same worst vertex. A sequence of low discrepancy
    # spreads their choices over those that are nearly as bad, so that one round finds many.
    place = order * _BY_CANDIDATE + jnp.arange(samples)[None] * _BY_SAMPLE
    place += _BY_ITERATION * iteration
    scores = jnp.where(gains < jnp.inf, gains, 0.0) * (1 + place - jnp.floor(place))
    own = _Own(worst, free, jnp.max(scores, axis=0) > 0, found.pick(jnp.argmax(scores, axis=0)))

    silent = part.of(has_slot)[None] | (scores < 0)
    rest = jnp.where(silent, 0.0, scores * problem.weights[None]).ravel()
    best = _largest(rest, min(bids, rest.size))
    vertex = found.pick(best // samples, best % samples)
    return own, _Bids(rest[best], part.start + best % samples, vertex)


def find(
    problem: Problem,
    pool: Pool,
    u: Array,
    top: Float[Array, " samples"],
    target_slack: Array,
    slack: Rows,
    enough: Array,
    iteration: Array,
) -> Separation:
    """At `u`, where `top` is each sample's largest row in the pool.

    A pool whose mean error is no more than `enough` is left alone, so that its multipliers settle.
    """
    owners, weights = Owners(pool, problem.weights), problem.weights
    own_slack, spare_slack = owners.split(slack)
    loosest, slots = jax.lax.top_k(spare_slack.astype(jnp.float32), owners.spare // _REPLACED)
    has_slot = jnp.max(own_slack[1:], axis=0) >= loosest[-1]
    bar = top + _WORTH * target_slack + _ROUNDING * jnp.abs(top)
    own, bids = parts.each(
        lambda part: _offers(part, u, bar, has_slot, slots.size, iteration), problem
    )
    own, count = parts.joined(own, problem), bids.score.shape[-1]
    bids = jax.tree.map(lambda v: jnp.moveaxis(v, 0, -2).reshape(*v.shape[1:-1], -1), bids)
    best = jnp.arange(count) if bids.score.size == count else _largest(bids.score, count)

    gain = weights @ (own.worst - top)
    won = (bids.score[best] > 0) & (gain > enough)
    chosen = (slots[:count, None] == jnp.arange(owners.spare)[None]) & won[:, None]
    taken, source = jnp.any(chosen, axis=0), jnp.sum(chosen * best[:, None], axis=0)
    owner = jnp.where(taken, bids.owner[source], owners.index)
    served = jnp.any(bids.owner[best][:, None] == jnp.arange(weights.size)[None], axis=0)
    new = own.gains & (has_slot | ~served) & (gain > enough)
    slot = jnp.arange(owners.slots)[:, None] == 1 + jnp.argmax(own_slack[1:], axis=0)[None]
    joined = owners.join(slot & new[None], taken)

    def placed(name: str) -> Array:
        old, mine, spare = (getattr(each, name) for each in (pool, own.vertex, bids.vertex))
        offered = jnp.concatenate([*[mine] * owners.slots, spare[..., source]], axis=-1)
        return jnp.where(jnp.broadcast_to(joined, old.shape), offered, old)

    pool = Pool(placed("moves"), placed("cost"), placed("level"), owner.astype(pool.owner.dtype))
    return Separation(pool, joined, weights @ own.worst, gain, weights @ own.free)
