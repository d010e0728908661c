"""Penalties `p(ζ)` on how far a sample moves.

With a `scale` `s`, the penalty is that of `ζ / s`, and a coordinate of scale zero never moves.
"""

import abc
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxrs.conic.cones.layout import Layout
from jaxrs.conic.cones.specs import Nonneg
from jaxrs.runtime import checks
from jaxrs.runtime.context import fixed
from jaxrs.satisficing import optima
from jaxrs.satisficing.labels import Part
from jaxrs.satisficing.lowering.records import DualBall
from jaxrs_kernels.precision import precise


class Penalty(Part):
    """A convex function of the move that is zero at no move."""

    scale: Any = eqx.field(default=None, kw_only=True)  # an array, or None for no scale
    by_coordinate = ("scale", "M")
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


class Linear(Penalty):
    """A polyhedral penalty. A subclass gives its `dual_ball`."""

    @abc.abstractmethod
    def dual_ball(self, n: int) -> DualBall:
        """The penalty in `n` dimensions, before its scale."""


class Norm(Penalty):
    """The sum of the `budget` largest `abs(ζ_i)`."""

    @abc.abstractmethod
    def budget(self, n: int) -> Any:
        """How many of the largest of `n` coordinates the norm sums."""


class L1(Norm):
    """`Σ abs(ζ_i)`.

    Args:
        scale: A size for each coordinate, which its move is divided by. Zero holds it still.

    Raises:
        ValueError: If a scale is negative or not finite, or all are zero.
    """

    def budget(self, n: int) -> Any:
        return np.array(float(n))


class UpwardL1(L1):
    """`L1` for samples at the lower corner of a box, where it is linear: half the rows go."""


class LInf(Norm):
    """`max abs(ζ_i)`.

    Args:
        scale: As for `L1`.
    """

    def budget(self, n: int) -> Any:
        return np.ones(())


class Budgeted(Norm):
    """The sum of the `gamma` largest `abs(ζ_i)`.

    Args:
        gamma: The budget Γ. A fractional one takes part of the next coordinate.
        scale: As for `L1`.

    Raises:
        ValueError: If `gamma` is not finite and positive.
    """

    gamma: Array

    def __init__(self, gamma: ArrayLike, *, scale: ArrayLike | None = None):
        super().__init__(scale=scale)
        self.gamma = checks.as_float(gamma, "gamma", 0)
        self.valid()

    def valid(self) -> checks.Flag:
        message = "The budget gamma must be finite and positive."
        return super().valid() & checks.require_positive(self.gamma, message)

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
        self.M, self.t = checks.as_finite(M, "M", 2), checks.as_finite(t, "t", 1)
        self.N = checks.as_finite(np.zeros((self.t.size, 0)) if N is None else N, "N", 2)
        self.s = None if s is None else checks.as_finite(s, "s", 1)
        for name in "MNs":
            if (part := getattr(self, name)) is not None and len(part) != self.t.size:
                raise ValueError(f"{name} has {len(part)} rows, but t has {self.t.size}.")
        self.interior = checks.as_float(_interior(self.N, self.t), "μ")
        self.valid()

    @precise
    def valid(self) -> checks.Flag:
        _, own = checks.host(self)
        inside = checks.require(
            own.N @ own.interior < own.t, "Polyhedral needs some μ with N μ < t."
        )
        return super().valid() & checks.all_finite(own) & inside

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
    A = fixed(xp.concatenate([A, -xp.eye(A.shape[1])[-1:]]))
    # The least θ gives the widest margin.
    data = A, -np.ones((1, len(A))), np.eye(A.shape[1])[-1:], Layout([Nonneg(len(A))])
    (found,) = optima.minima(*data)[1]
    return found[:-1] / found[-1]


class L2(Penalty):
    """`‖ζ‖₂`, the Euclidean norm.

    It serves a `MaxAffine` on any polyhedral support, and a `Composite` whose scalar loss is
    Lipschitz on all of space.

    Args:
        scale: As for `L1`.
    """


class SquaredL2(Penalty):
    """`Σ ζ_i²`, for the type-2 Wasserstein distance. It serves a `QuadraticForm`.

    Args:
        scale: As for `L1`.
    """

    power = 2
