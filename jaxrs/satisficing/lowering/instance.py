"""A question about a model as the engines take it: weighted samples, and the ways that they move.

A move is written `ζ = scale · ξ`, so that the penalty of `ξ` is the plain one. The *room* of a
sample is its distance to a side of the support, in `ξ`. Where the question lets nothing move, every
slope in `ξ` and every room is zero.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxrs.satisficing.biaffine import Biaffine, with_one
from jaxrs.satisficing.lowering.records import Decisions, Euclidean, Ridge, Support
from jaxrs.satisficing.question import Question
from jaxrs_kernels.blocks import positive_or

# A side is far when it is this many typical moves away. Its row is then divided by the excess, so
# that the rule which prices it is of the size of the loss that it adds.
_FAR = 10.0
_ROOM_SHARE = 0.3  # a typical move is at least this share of a coordinate's room
_ROUNDING = 1e-12  # a spread below this share of the mean is none


class Chart(NamedTuple):
    """The decisions as `x = origin + basis v`."""

    origin: Float[Array, " n_x"]
    basis: Float[Array, "n_x n_x"]
    is_far: Callable[[Array], Array]  # whether a decision would need an origin of its own


class Units(NamedTuple):
    """Typical sizes, which the loss and the moves are divided by, and where they are counted from."""

    loss: Array
    distance: Array
    level: Array | float = 0.0
    chart: Chart | None = None
    steep: Array | float = 1.0  # the unit of `k`, in those of loss over distance

    def decision(self, v: Array) -> Array:
        if self.chart is None:
            return v
        # As a sum, since XLA's GPU compiler finds no tiling for its Jacobian under `vmap`.
        return self.chart.origin + jnp.sum(self.chart.basis * v[None], axis=1)

    def charted(self, function: Biaffine) -> Biaffine:
        """The function of `(x, z)` as one of `(v, z)`."""
        if self.chart is None:
            return function
        slopes = jnp.einsum("mxz,xv->mvz", function.tensor[:, :-1], self.chart.basis)
        return Biaffine(jnp.hstack([slopes, function.at_decision(self.chart.origin)[:, None]]))


class Sides(NamedTuple):
    """The support as `H ξ <= h` around each sample, with `ξ` in units of distance."""

    H: Float[Array, "sides n_z"]
    h: Float[Array, "sides samples"]


class Instance(NamedTuple):
    points: Float[Array, "samples n_z"]
    weights: Float[Array, " samples"]  # positive, with a sum of one
    scale: Float[Array, " n_z"]
    # Upwards and downwards, to the box around the support; infinite where that has no side.
    rooms: Float[Array, "2 samples n_z"]
    decisions: Decisions
    support: Support
    penalty: Any  # one of the `records`
    evaluation: Any  # likewise, or a class from outside that brings its own reformulation
    question: Question
    valid: Any  # a flag: false if traced data break a requirement
    ridge: Ridge
    outer_radius: Array  # at which a robust decision has the least `k` of all
    zero_radius: Array  # likewise, if that is zero
    origin: Array | None = None  # a decision near the solution; NaN if none is known
    near_k: Array | float = 0.0  # likewise

    @property
    def n_x(self) -> int:
        return self.decisions.centre.size

    @property
    def power(self) -> int:
        """The order of the Wasserstein distance."""
        return self.penalty.power if isinstance(self.penalty, Euclidean) else 1

    def is_sound(self) -> Array:
        """Whether the data are valid, and the question's numbers too."""
        parameter, ridge = self.question.parameter, self.question.ridge
        valid = self.valid & jnp.isfinite(parameter + ridge) & (ridge >= 0)
        return valid & (self.question.satisficing | (parameter >= 0))

    @property
    def move_scale(self) -> Float[Array, " n_z"]:
        """How far `z` moves for a unit of `ξ`, in this question."""
        return jnp.where(self.question.moving, self.scale, 0.0)

    def centre(self, guess: Array | None = None) -> Array:
        """The origin, if one is known; else the guess, or the centre of the decisions."""
        centre = self.decisions.centre if guess is None else guess
        if self.origin is not None:
            centre = jnp.where(jnp.isnan(self.origin), centre, self.origin)
        return jax.lax.stop_gradient(centre)

    def at_centre(self, function: Biaffine) -> Float[Array, "outputs samples"]:
        return function.at_decision(self.centre()) @ with_one(self.points).T

    def typical_moves(self) -> Float[Array, " n_z"]:
        """The spread of each coordinate, but not much less than the room that it has."""
        points, weights, scale, rooms = jax.lax.stop_gradient(self[:4])
        points = points / positive_or(scale, jnp.inf)[None]
        mean = weights @ points
        spread = jnp.sqrt(weights @ (points - mean[None]) ** 2)
        spread = jnp.where(spread > _ROUNDING * jnp.abs(mean), spread, 0.0)
        up, down = jnp.einsum("s,dsn->dn", weights, jnp.where(jnp.isfinite(rooms), rooms, 0.0) ** 2)
        # A side far beyond the other says nothing of how samples move.
        nearer = jnp.minimum(positive_or(up, down), positive_or(down, up))
        room = jnp.sqrt(jnp.minimum((up + down) / 2, _FAR**2 * nearer))
        most = positive_or(_FAR * spread, positive_or(_FAR**2 * jnp.abs(mean), jnp.inf))
        return positive_or(jnp.clip(_ROOM_SHARE * room, spread, most), jnp.abs(mean))

    def distance(self, steepness: Float[Array, " n_z"]) -> Array:
        """One typical move, in which a coordinate counts as much as the loss depends on it.

        `steepness` is the loss's squared slope in each coordinate of `ξ`, at some decision. Where
        that shows nothing, each coordinate is taken to add as much loss as any other.
        """
        squares = self.typical_moves() ** 2
        counted = jax.lax.stop_gradient(steepness) * (squares > 0)
        counted = jnp.where(jnp.any(counted > 0), counted, 1 / positive_or(squares, jnp.inf))
        return jnp.sqrt(positive_or(counted @ squares / positive_or(jnp.sum(counted), 1.0), 1.0))

    def long_move(self, distance: Array) -> Array:
        """The move over which a `k` must be negligible to pass for zero.

        The typical `distance` will not do: it is that of a narrow coordinate, where the decision
        leans on one, and the solution may lean on wide ones alone.
        """
        return jnp.maximum(distance, jnp.max(self.typical_moves()) / _FAR)

    def box_sides(
        self, distance: Array
    ) -> tuple[Float[Array, "2 n_z"], Float[Array, "2 n_z samples"]]:
        """Each side's coefficient and its rooms. An infinite side has neither."""
        rooms = self.rooms.mT
        finite = jnp.all(jnp.isfinite(rooms), axis=-1)
        rooms = jnp.where(finite[..., None] & self.question.moving, rooms, 0.0) / distance
        near = _nearness(rooms, self.weights)
        return jnp.array([[1.0], [-1.0]]) * finite * near, rooms * near[..., None]

    def sides(self, distance: Array) -> Sides:
        """For any polyhedral support."""
        if self.support.sides is None:
            signs, rooms = self.box_sides(distance)
            H = jnp.concatenate(list(jax.vmap(jnp.diag)(signs)))
            return Sides(H, rooms.reshape(-1, len(self.points)))
        H, bound = self.support.sides
        h, H = bound[:, None] - H @ self.points.T, H * self.scale[None]
        size = jax.lax.stop_gradient(jnp.linalg.norm(H, axis=1, keepdims=True))
        h = jnp.where((size > 0) & self.question.moving, h, 0.0) / positive_or(size, 1.0) / distance
        near = _nearness(h, self.weights)[:, None]
        return Sides(H / positive_or(size, 1.0) * near, h * near)


def _nearness(rooms: Float[Array, "... samples"], weights: Array) -> Array:
    return jax.lax.stop_gradient(_FAR / jnp.maximum(rooms @ weights, _FAR))
