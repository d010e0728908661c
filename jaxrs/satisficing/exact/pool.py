"""The scenarios that are kept, and the barrier over them.

A scenario's *row* is its loss less `k` times its cost. The pool's rows come in three runs: the samples
themselves, a few slots for each sample, and *spare* slots that any sample may own. Most samples need
only their own. But an optimum rests on about as many further vertices as there are variables, and near
`Z0` they all belong to the few samples that are about to move.

The barrier is `-log m - Σ w Σ log(υ - row)`, where `m = target - Σ w υ` is the target's slack. It is
least where each sample has `Σ m / (υ - row) = 1`, and the bounds `υ` are always kept there.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxrs.satisficing.exact.problem import Problem
from jaxrs_kernels import blocks, loops, trees

Rows = Float[Array, " rows"]

_CENTRING_STEPS = 2  # of Newton's method, which converges in about as many from its start
_LARGEST_SLACK = 1e40  # so that the product of a sample's slacks cannot overflow
_SLOTS_A_SIGN, _SPARE_A_VARIABLE = 3, 4
_FEW = 1024  # up to so many samples, a table of the spare rows' owners is quicker than a scatter


def capacity(signs: int, variables: int) -> tuple[int, int]:
    """The slots of each sample, for itself and for each way its argument moves, and the spare ones."""
    return 1 + _SLOTS_A_SIGN * signs, _SPARE_A_VARIABLE * (variables + 2)


class Pool(NamedTuple):
    moves: Float[Array, "n_z rows"]  # in ξ
    cost: Rows  # negative in an empty slot
    level: Rows  # as in `Moves`
    owner: Float[Array, " spare"]  # the sample of each spare slot


class Owners:
    """Sums and maxima over each sample's rows, and the way back.

    A spare row whose owner is out of range adds to no sample, and is handed zeros.
    """

    def __init__(self, pool: Pool, weights: Float[Array, " samples"]):
        self.samples, self.spare = weights.size, pool.owner.size
        self.slots = (pool.cost.size - self.spare) // self.samples
        self.index: Int[Array, " spare"] = pool.owner.astype(jnp.int32)
        self.owns = self.index[:, None] == jnp.arange(self.samples, dtype=jnp.int32)[None]
        self.few = self.samples <= _FEW or not self.spare

    def split(
        self, v: Array
    ) -> tuple[Float[Array, "... slots samples"], Float[Array, "... spare"]]:
        count = self.slots * self.samples
        return v[..., :count].reshape(*v.shape[:-1], self.slots, self.samples), v[..., count:]

    def join(self, own: Array, spare: Array) -> Array:
        return jnp.concatenate([own.reshape(*own.shape[:-2], -1), spare], axis=-1)

    def total(self, v: Array) -> Float[Array, "... samples"]:
        own, spare = self.split(v)
        own = blocks.summed(own, own.ndim - 2)
        if self.few:
            return own + spare @ self.owns.astype(v.dtype) if self.spare else own
        return own.at[..., self.index].add(spare, mode="drop", wrap_negative_indices=False)

    def largest(self, v: Rows) -> Float[Array, " samples"]:
        own, spare = self.split(v)
        own = blocks.fold(jnp.maximum, own)
        if not self.few:
            return own.at[self.index].max(spare, mode="drop", wrap_negative_indices=False)
        spare = jnp.where(self.owns, spare[:, None], -jnp.inf)
        return jnp.maximum(own, jnp.max(spare, axis=0, initial=-jnp.inf))

    def each(self, v: Float[Array, "... samples"]) -> Float[Array, "... rows"]:
        spare = v.at[..., self.index].get(mode="fill", fill_value=0, wrap_negative_indices=False)
        return jnp.concatenate([*[v] * self.slots, spare], axis=-1)


def is_used(pool: Pool) -> Bool[Array, " rows"]:
    return pool.cost >= 0


def rows_of(pool: Pool, losses: Rows, k: Array) -> Rows:
    return jnp.where(is_used(pool), losses - k * pool.cost, -jnp.inf)


def arguments(
    problem: Problem, pool: Pool, theta: Float[Array, "... n_z+1"]
) -> Float[Array, "... rows"]:
    own = Owners(pool, problem.weights).each(problem.at_samples(theta))
    slopes = theta[..., :-1] * jnp.broadcast_to(problem.move_scale, theta[..., :-1].shape)
    return own + slopes @ pool.moves


def transposed(problem: Problem, pool: Pool, amounts: Rows) -> Float[Array, " n_z+1"]:
    """The transpose of `arguments`."""
    each = Owners(pool, problem.weights).total(amounts)
    slopes = problem.points @ each + problem.move_scale * (pool.moves @ amounts)
    return jnp.append(slopes, jnp.sum(each))


class Point(NamedTuple):
    """The rows at one value of the variables, with the bounds at the barrier's least."""

    arguments: Rows
    losses: Rows
    slopes: Rows
    curvatures: Rows
    slacks: Rows  # υ - row, in units of the target's slack; infinite in an empty slot
    target_slack: Array  # not positive if no bounds fit the target
    shares: Rows  # `1 / slacks`, which sum to one for each sample
    barrier: Array  # NaN if no bounds fit the target


def point_at(problem: Problem, pool: Pool, arguments: Rows, k: Array, target: Array) -> Point:
    weights, owners = problem.weights, Owners(pool, problem.weights)
    losses, slopes, curvatures = trees.keep(is_used(pool), problem.loss.jet(arguments))
    rows = rows_of(pool, losses, k)
    top = owners.largest(rows)
    below, margin = owners.each(top) - rows, weights @ (target - top)

    def newton_step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Newton's method on each sample's harmonic sum of slacks, and on the margin that they fill."""
        above = state[0]
        shares = owners.each(above) / (owners.each(above) + below)
        total, squares = owners.total(shares), owners.total(shares**2)
        rate, base = total**2 / squares, above * (1 - total / squares)
        means = jnp.stack([base, rate]) @ weights
        slack = (margin - means[0]) / (means[1] + 1)
        return jnp.maximum(base + rate * slack, slack), slack

    above, slack = jnp.full_like(top, margin / 2), margin / 2
    if owners.spare:
        above, slack = loops.fori_loop(0, _CENTRING_STEPS, newton_step, (above, slack))
    fit = margin / (weights @ above + slack)
    slacks, slack = (owners.each(above) + below / fit) / slack, fit * slack
    # A logarithm costs as much as dozens of products.
    own, spare = owners.split(jnp.where(is_used(pool), jnp.minimum(slacks, _LARGEST_SLACK), 1.0))
    logs = weights @ jnp.log(blocks.fold(jnp.multiply, own))
    logs += weights[owners.index] @ jnp.log(spare)
    barrier = -logs - (1 + owners.each(weights) @ is_used(pool)) * jnp.log(slack)
    shares = 1 / (slacks * owners.each(owners.total(1 / slacks)))
    return Point(arguments, losses, slopes, curvatures, slacks, slack, shares, barrier)
