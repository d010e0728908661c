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

from jaxrs import checks
from jaxrs.conic.cones.specs import Nonneg
from jaxrs.conic.program import ConeProgram
from jaxrs.conic.solve import solve
from jaxrs.records import Readable
from jaxrs_kernels.blocks import positive_or


class DualBall(NamedTuple):
    """`p(ζ) = max {λ·ζ - η : Mλ + Nμ + sη <= t, η >= 0}`; a norm has no `η`."""

    M: Float[Array, "rows n"]
    N: Float[Array, "rows extra"]
    s: Float[Array, " rows"] | None
    t: Float[Array, " rows"]
    # `t - Nμ` at a μ that makes it positive. Zero in a row that a μ of its own can satisfy.
    margin: Float[Array, " rows"]


class Moves(NamedTuple):
    """Candidates for the move that gains most on a linear loss, less `k` times its penalty."""

    gain: Float[Array, " candidates"]
    cost: Float[Array, " candidates"]
    # Coordinate `j` moves by `min(room, level pace[j])`, or all the way if it is among the first
    # `whole`. They are in order of steepness.
    level: Float[Array, " candidates"]
    whole: Array
    pace: Float[Array, " n"]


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

    def largest(self, rooms: Float[Array, "samples n"]) -> Float[Array, " samples"]:
        """A bound on the penalty of any move that is no longer than the rooms."""
        return jnp.full(len(rooms), jnp.inf)

    def worst_moves(self, steepness: Array, room: Array, k: Array) -> Moves:
        """For `audit`, on a box. The coordinates come in order of falling steepness."""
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

    def largest(self, rooms: Array) -> Array:
        return jnp.minimum(rooms.sum(axis=1), self.budget(rooms.shape[1]) * rooms.max(axis=1))

    def worst_moves(self, steepness: Array, room: Array, k: Array) -> Moves:
        """Some worst move takes the `j` steepest coordinates all the way, and the rest as far as a
        level that is zero or one of the rooms. That is `(n + 1)²` candidates."""
        level = jnp.append(0.0, room)[:, None]
        beyond = jnp.pad(jnp.maximum(room[None] - level, 0.0), ((0, 0), (1, 0)))
        gain = jnp.minimum(room[None], level) @ steepness
        gain = gain[:, None] + jnp.cumsum(beyond * jnp.append(0.0, steepness)[None], axis=1)
        cost = self.budget(room.size) * level + jnp.cumsum(beyond, axis=1)
        parts = jnp.broadcast_arrays(gain, cost, level, jnp.arange(room.size + 1)[None])
        return Moves(*(part.ravel() for part in parts), jnp.ones_like(room))  # type: ignore[call-arg]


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

    def largest(self, rooms: Array) -> Array:
        return jnp.linalg.norm(rooms, axis=1)

    def worst_moves(self, steepness: Array, room: Array, k: Array) -> Moves:
        """A worst move is `min(room, θ steepness)`. With the coordinates at their sides known, it
        has `‖move‖ = θ k`, so there is one candidate for each number of those."""
        stops = room / positive_or(steepness, jnp.inf)
        stopped = stops[None] <= stops[:, None]
        held, free = stopped @ room**2, ~stopped @ steepness**2
        level = jnp.sqrt(positive_or(held, 1.0) / positive_or(k**2 - free, jnp.inf))
        level = jax.lax.stop_gradient(jnp.concatenate([jnp.zeros(1), level, 2 * stops]))
        moves = jnp.minimum(room[None], level[:, None] * jax.lax.stop_gradient(steepness)[None])
        square = jnp.sum(moves**2, axis=1)
        cost = jnp.where(square > 0, jnp.sqrt(positive_or(square, 1.0)), 0.0)
        return Moves(moves @ steepness, cost, level, jnp.zeros(level.size, int), steepness)


class SquaredL2(Penalty):
    """`Σ ζ_i²`, for the type-2 Wasserstein distance. It serves a `QuadraticForm`.

    Args:
        scale: As for `L1`.
    """

    power = 2
