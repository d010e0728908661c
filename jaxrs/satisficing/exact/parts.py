"""Work on many samples a part at a time.

The candidates for a worst case, and the rows' gradients, take dozens of numbers for each sample.
Made for all samples at once, they would fill the memory and never be in the cache. Samples that are
split over devices stay whole.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrs.satisficing.exact.pool import Pool
from jaxrs.satisficing.exact.problem import Problem

SIZE = 16_384


class Part(NamedTuple):
    """Some consecutive samples. The last part reaches back into the one before, to be as large."""

    whole: Problem
    first: Array | int  # the first sample that no earlier part has
    size: int

    @property
    def start(self) -> Array | int:
        spare = self.whole.weights.size - self.size
        return jnp.minimum(self.first, spare) if spare else 0

    def of(self, v: Array, offset: int = 0) -> Array:
        """Its share of an array whose last axis is over the samples."""
        if self.size == v.shape[-1]:
            return v
        return jax.lax.dynamic_slice_in_dim(v, offset + self.start, self.size, v.ndim - 1)

    @property
    def problem(self) -> Problem:
        """In which the samples of an earlier part have no weight."""
        whole = self.whole
        if self.size == whole.weights.size:
            return whole
        weights = self.of(whole.weights) * (self.start + jnp.arange(self.size) >= self.first)
        points, rooms = self.of(whole.points), self.of(whole.rooms)
        return whole._replace(points=points, weights=weights, rooms=rooms)

    def rows(self, pool: Pool, v: Array) -> Array:
        """Its samples' own rows, and all the spare ones."""
        samples, count = self.whole.weights.size, pool.cost.size - pool.owner.size
        if self.size == samples:
            return v
        own = (self.of(v, offset) for offset in range(0, count, samples))
        return jnp.concatenate([*own, v[..., count:]], axis=-1)

    def pool(self, pool: Pool) -> Pool:
        """In which a spare row of another part has an owner out of range, and so counts for nothing."""
        moves, cost, level = (self.rows(pool, v) for v in pool[:3])
        return Pool(moves, cost, level, pool.owner - self.start)


def each(function: Callable[[Part], Any], problem: Problem) -> Any:
    """The function's results, with a leading axis over the parts."""
    samples = problem.weights.size
    if samples <= SIZE or not jax.typeof(problem.points).sharding.mesh.empty:
        return jax.tree.map(lambda v: v[None], function(Part(problem, 0, samples)))
    size = -(-samples // -(-samples // SIZE))
    firsts = jnp.arange(0, samples, size)
    return jax.lax.map(lambda first: function(Part(problem, first, size)), firsts)


def summed(function: Callable[[Part], Any], problem: Problem) -> Any:
    """For results that are sums over the samples, by their weights."""
    return jax.tree.map(lambda v: jnp.sum(v, axis=0), each(function, problem))


def joined(results: Any, problem: Problem) -> Any:
    """Results of `each` whose last axis is over a part's samples, with one over all of them."""

    def join(v: Array) -> Array:
        if len(v) == 1:
            return v[0]
        earlier = jnp.moveaxis(v[:-1], 0, -2).reshape(*v.shape[1:-1], -1)
        rest = problem.weights.size - earlier.shape[-1]
        return jnp.concatenate([earlier, v[-1, ..., -rest:]], axis=-1)

    return jax.tree.map(join, results)
