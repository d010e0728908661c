"""Penalties `p(ζ)` on how far a sample moves.

With a `scale` `s`, the penalty is that of `ζ / s`, and a coordinate of scale zero never moves.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxrs.conic.cones.specs import Nonneg
from jaxrs.conic.program import ConeProgram
from jaxrs.conic.solve import solve
from jaxrs.runtime import checks
from jaxrs.runtime.records import Readable
from jaxrs_kernels import blocks, loops
from jaxrs_kernels.blocks import positive_or
from jaxrs_kernels.precision import precise


class DualBall(NamedTuple):
    """`p(ζ) = max {λ·ζ - η : Mλ + Nμ + sη <= t, η >= 0}`; a norm has no `η`."""

    M: Float[Array, "rows n"]
    N: Float[Array, "rows extra"]
    s: Float[Array, " rows"] | None
    t: Float[Array, " rows"]
    # `t - Nμ` at a μ that makes it positive. Zero in a row that a μ of its own can satisfy.
    margin: Float[Array, " rows"]


class Moves(NamedTuple):
    """Candidates for each sample's worst move on a box, for a loss of one linear argument.

    Coordinate `i` goes all the way if `rank[i] < whole`, and else by `min(room, level pace[i])`.
    """

    gain: Float[Array, "candidates samples"]  # in the argument
    cost: Float[Array, "candidates samples"]
    level: Float[Array, "candidates samples"]
    whole: Float[Array, "candidates samples"]
    rank: Float[Array, " n"]  # 0 for the steepest
    pace: Float[Array, " n"]


def _ranks(steepness: Float[Array, " n"]) -> Float[Array, " n"]:
    """By comparisons, which for any usual `n` are quicker than XLA's sort."""
    mine, index = steepness[:, None], jnp.arange(steepness.size)
    ahead = (steepness[None] > mine) | ((steepness[None] == mine) & (index[None] < index[:, None]))
    return jnp.sum(ahead, axis=1, dtype=steepness.dtype)


class Penalty(Readable):
    """A convex function of the move that is zero at no move."""

    scale: Any = eqx.field(default=None, kw_only=True)  # an array, or None for no scale
    power: ClassVar[int] = 1  # the order of the Wasserstein distance

    def __init__(self, *, scale: ArrayLike | None = None):
        self.scale = None if scale is None else checks.as_float(scale, "scale")
        if self.scale is not None and self.scale.ndim > 1:
            raise ValueError(f"scale must be a vector, but has shape {self.scale.shape}.")
        Penalty.valid(self)

    def valid(self) -> checks.Flag:
        """Raise `ValueError` for bad concrete parameters; for traced ones, a flag."""
        return np.True_ if self.scale is None else checks.require_weights(self.scale, "scale")

    def require_dimension(self, n: int) -> None:
        if self.scale is not None and self.scale.shape not in ((), (n,)):
            raise ValueError(f"scale has {self.scale.size} entries, but a sample has {n}.")

    def worst_moves(
        self, steepness: Float[Array, " n"], rooms: Float[Array, "n samples"], k: Array
    ) -> Moves:
        """Moves within finite rooms, among which is the worst for any convex loss of the gain."""
        raise ValueError(f"audit needs L1, LInf, Budgeted or L2, not {type(self).__name__}.")


class Linear(Penalty):
    """A polyhedral penalty. A subclass gives its `dual_ball`."""

    @abc.abstractmethod
    def dual_ball(self, n: int) -> DualBall:
        """The penalty in `n` dimensions, before its scale."""


class Norm(Linear):
    """The sum of the `budget` largest `abs(ζ_i)`, whose dual ball treats each coordinate alike."""

    # One coordinate's rows: the coefficient of λ, that of μ if there is one, and the bound.
    rows: ClassVar[tuple[tuple[float, ...], ...]]
    sides: ClassVar[int] = 2  # of a box that a move can approach

    @abc.abstractmethod
    def budget(self, n: int) -> Array:
        """How many of the largest coordinates the norm sums."""

    def coordinate_ball(self) -> DualBall:
        """One coordinate's part of the dual ball. If it has a μ, their sum is within the budget."""
        rows = jnp.asarray(self.rows, float)
        return DualBall(rows[:, :1], rows[:, 1:-1], None, rows[:, -1], rows[:, -1])

    def dual_ball(self, n: int) -> DualBall:
        M, N, _, t, _ = self.coordinate_ball()
        M, N, t = jnp.kron(M, jnp.eye(n)), jnp.kron(N, jnp.eye(n)), jnp.repeat(t, n)
        if N.size:
            M, N = jnp.pad(M, ((0, 1), (0, 0))), jnp.pad(N, ((0, 1), (0, 0)), constant_values=1)
            t = jnp.append(t, self.budget(n))
        return DualBall(M, N, None, t, t)

    def worst_moves(self, steepness: Array, rooms: Array, k: Array) -> Moves:
        """A worst move is best for a linear loss at some price. As that price falls, either the
        steepest coordinate that is left goes all the way, or the level of the others rises to the
        next room. So one path of `2n + 1` vertices holds them all."""
        n, rank, budget = steepness.size, _ranks(steepness), self.budget(steepness.size)
        steep, place = steepness[:, None], rank[:, None]

        def join(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
            return (*map(jnp.add, a[:4], b[:4]), jnp.minimum(a[4], b[4]))

        def turn(vertex: Array, _: None) -> tuple[Array, Array]:
            gain, cost, level, whole = vertex
            beyond, following = rooms > level[None], place == whole[None]
            taken = place < whole[None]
            terms = (
                jnp.where(beyond & ~taken, steep, 0.0),
                jnp.where(beyond & taken, 1.0, 0.0),
                jnp.where(following, steep, 0.0),
                jnp.where(following & beyond, rooms - level[None], 0.0),
                jnp.where(beyond, rooms, jnp.inf),
            )
            # One pass over the rooms: four sums, and the next room.
            rest, used, slope, way, step = jax.lax.reduce(terms, (0.0,) * 4 + (np.inf,), join, (0,))
            spare = budget - used
            rises = (rest >= slope * spare) & (step < jnp.inf)
            step = jnp.where(rises, step, level)
            risen = gain + rest * (step - level), cost + spare * (step - level), step, whole
            gone = gain + slope * way, cost + way, level, whole + 1
            vertex = jnp.where(rises[None], jnp.stack(risen), jnp.stack(gone))
            return vertex, vertex

        still = jnp.zeros_like(rooms, shape=(4, rooms.shape[1]))

        def walk(unroll: bool) -> Array:
            return loops.scan(turn, still, length=2 * n, unroll=unroll)[1]

        path = loops.by_platform(
            cpu=lambda: walk(False), accelerator=lambda: walk(n <= blocks.UNROLLED)
        )
        path = jnp.concatenate([still[None], path])
        return Moves(path[:, 0], path[:, 1], path[:, 2], path[:, 3], rank, jnp.ones_like(rank))


class L1(Norm):
    """`Σ abs(ζ_i)`.

    Args:
        scale: A size for each coordinate, which its move is divided by. Zero holds it still.

    Raises:
        ValueError: If a scale is negative or not finite, or all are zero.
    """

    rows: ClassVar[tuple[tuple[float, ...], ...]] = ((1, 1), (-1, 1))

    def budget(self, n: int) -> Array:
        return jnp.asarray(float(n))

    def worst_moves(self, steepness: Array, rooms: Array, k: Array) -> Moves:
        """Some of the steepest coordinates go all the way, and the others stay."""
        rank, whole = _ranks(steepness), jnp.arange(steepness.size + 1.0)[:, None]
        taken = (rank[None] < whole).astype(rooms.dtype)
        gain, cost = jnp.stack([taken * steepness[None], taken]) @ rooms
        whole = jnp.broadcast_to(whole, gain.shape)
        return Moves(gain, cost, jnp.zeros_like(gain), whole, rank, jnp.ones_like(rank))


class UpwardL1(L1):
    """`L1` for samples at the lower corner of a box, where it is linear: half the rows go."""

    rows = ((1, 1),)
    sides = 1


class LInf(Norm):
    """`max abs(ζ_i)`.

    Args:
        scale: As for `L1`.
    """

    rows = ((1, -1, 0), (-1, -1, 0))

    def budget(self, n: int) -> Array:
        return jnp.ones(())


class Budgeted(Norm):
    """The sum of the `gamma` largest `abs(ζ_i)`.

    Args:
        gamma: The budget Γ. A fractional one takes part of the next coordinate.
        scale: As for `L1`.

    Raises:
        ValueError: If `gamma` is not finite and positive.
    """

    gamma: Array
    rows = ((1, -1, 0), (-1, -1, 0), (0, 1, 1))

    def __init__(self, gamma: ArrayLike, *, scale: ArrayLike | None = None):
        super().__init__(scale=scale)
        self.gamma = checks.as_float(gamma, "gamma", 0)
        self.valid()

    def valid(self) -> checks.Flag:
        _, gamma = checks.host(self.gamma)
        return super().valid() & checks.require(
            (gamma > 0) & (gamma < np.inf), "The budget gamma must be finite and positive."
        )

    def budget(self, n: int) -> Array:
        return self.gamma


class Polyhedral(Linear):
    """`max {λ·ζ - η : Mλ + Nμ + sη <= t, η >= 0}`.

    Args:
        M: One row for each inequality, and one column for each coordinate of a sample.
        N: The coefficients of the auxiliary `μ`, or `None`.
        s: The coefficients of `η`, or `None` for a penalty that is a gauge.
        t: The bounds. Some `μ` must have `Nμ < t`, which makes the penalty positive away from zero.
        scale: As for `L1`.

    Raises:
        ValueError: If the shapes do not match, an entry is not finite, or there is no such `μ`.
    """

    M: Float[Array, "rows n"]
    N: Float[Array, "rows extra"]
    s: Float[Array, " rows"] | None
    t: Float[Array, " rows"]
    interior: Float[Array, " extra"]  # such a μ

    def __init__(
        self,
        M: ArrayLike,
        N: ArrayLike | None,
        s: ArrayLike | None,
        t: ArrayLike,
        *,
        scale: ArrayLike | None = None,
    ):
        super().__init__(scale=scale)
        self.M, self.t = checks.as_float(M, "M", 2), checks.as_float(t, "t", 1)
        self.N = checks.as_float(np.zeros((self.t.size, 0)) if N is None else N, "N", 2)
        self.s = None if s is None else checks.as_float(s, "s", 1)
        for name in "MNst":
            if (part := getattr(self, name)) is not None:
                checks.require_finite(part, name)
                if len(part) != self.t.size:
                    raise ValueError(f"{name} has {len(part)} rows, but t has {self.t.size}.")
        self.interior = checks.as_float(_interior(self.N, self.t), "μ")
        self.valid()

    @precise
    def valid(self) -> checks.Flag:
        xp, penalty = checks.host(self)
        finite = xp.all(xp.isfinite(xp.concatenate([v.ravel() for v in jax.tree.leaves(penalty)])))
        inside = penalty.N @ penalty.interior < penalty.t
        return (
            super().valid()
            & finite
            & checks.require(inside, "Polyhedral needs some μ with N μ < t.")
        )

    def require_dimension(self, n: int) -> None:
        super().require_dimension(n)
        if self.M.shape[1] != n:
            raise ValueError(f"M has {self.M.shape[1]} columns, but samples has {n}.")

    def dual_ball(self, n: int) -> DualBall:
        return DualBall(self.M, self.N, self.s, self.t, self.t - self.N @ self.interior)


def _interior(N: Array, t: Array) -> Array:
    """A `μ` with `Nμ < t` if there is one, from the program `Nμ - θt <= -1`, `θ >= 1`."""
    xp, N, t = checks.host(N, t)
    if not N.size or (xp is np and (t > 0).all()):
        return xp.zeros(N.shape[1])
    A = xp.concatenate([N, -t[:, None]], axis=1)
    A = jax.lax.stop_gradient(xp.concatenate([A, -xp.eye(A.shape[1])[-1:]]))
    # The least θ gives the widest margin.
    program = ConeProgram(A, -np.ones(len(A)), np.eye(A.shape[1])[-1], cones=[Nonneg(len(A))])
    with jax.ensure_compile_time_eval():
        _, found = checks.host(solve(program).x)
    return found[:-1] / found[-1]


class L2(Penalty):
    """`‖ζ‖₂`, the Euclidean norm.

    It serves a `MaxAffine` on any polyhedral support, and a `Composite` whose scalar loss is
    Lipschitz on all of space.

    Args:
        scale: As for `L1`.
    """

    def worst_moves(self, steepness: Array, rooms: Array, k: Array) -> Moves:
        """A worst move is `min(room, θ steepness)`. With the coordinates at their sides known, it
        has `‖move‖ = θ k`, so there is one candidate for each number of those."""
        pace = jax.lax.stop_gradient(steepness)

        def one(room: Array) -> tuple[Array, Array, Array]:
            stops = room / positive_or(steepness, jnp.inf)
            stopped = stops[None] <= stops[:, None]
            held, free = stopped @ room**2, ~stopped @ steepness**2
            level = jnp.sqrt(positive_or(held, 1.0) / positive_or(k**2 - free, jnp.inf))
            level = jax.lax.stop_gradient(jnp.concatenate([jnp.zeros(1), level, 2 * stops]))
            moves = jnp.minimum(room[None], level[:, None] * pace[None])
            square = jnp.sum(moves**2, axis=1)
            cost = jnp.where(square > 0, jnp.sqrt(positive_or(square, 1.0)), 0.0)
            return moves @ steepness, cost, level

        size = max(1, 1_000_000 // steepness.size**2)
        gain, cost, level = (part.T for part in jax.lax.map(one, rooms.T, batch_size=size))
        return Moves(gain, cost, level, jnp.zeros_like(gain), jnp.zeros_like(pace), pace)


class SquaredL2(Penalty):
    """`Σ ζ_i²`, for the type-2 Wasserstein distance. It serves a `QuadraticForm`.

    Args:
        scale: As for `L1`.
    """

    power = 2
