"""Penalties `p(ζ)` on how far a sample moves."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrs import checks
from jaxrs.conic.cones.specs import Nonneg
from jaxrs.conic.program import ConeProgram
from jaxrs.conic.solve import solve
from jaxrs.conic.status import Status
from jaxrs_kernels import trees


class DualBall(NamedTuple):
    """`p(ζ) = max {λ·ζ - η : Mλ + Nμ + sη <= t, η >= 0}`; a norm has no `η`."""

    M: Array
    N: Array
    s: Array | None
    t: Array


class Penalty(eqx.Module):
    power: ClassVar[int] = 1  # the order of the Wasserstein distance

    def _valid(self) -> Array:
        return jnp.asarray(True)


class Linear(Penalty):
    """A polyhedral penalty."""

    @abc.abstractmethod
    def _whole(self, n: int) -> DualBall: ...


class Norm(Linear):
    """A norm whose dual ball treats each coordinate alike, and at most limits `Σ μ`."""

    # One coordinate's rows: the coefficient of λ, that of μ if there is one, and the bound.
    _rows: ClassVar[tuple[tuple[float, ...], ...]]

    def _piece(self) -> DualBall:
        rows = jnp.asarray(self._rows, float)
        return DualBall(rows[:, :1], rows[:, 1:-1], None, rows[:, -1])

    @abc.abstractmethod
    def _budget(self, n: int) -> Array:
        """How many of the largest coordinates the norm sums."""

    def _whole(self, n: int) -> DualBall:
        M, N, _, t = self._piece()
        M, N, t = jnp.kron(M, jnp.eye(n)), jnp.kron(N, jnp.eye(n)), jnp.repeat(t, n)
        if N.size:
            M, N = jnp.pad(M, ((0, 1), (0, 0))), jnp.pad(N, ((0, 1), (0, 0)), constant_values=1)
            t = jnp.append(t, self._budget(n))
        return DualBall(M, N, None, t)


class L1(Norm):
    """`Σ abs(ζ_i)`."""

    _rows: ClassVar[tuple[tuple[float, ...], ...]] = ((1, 1), (-1, 1))

    def _budget(self, n: int) -> Array:
        return jnp.asarray(float(n))


class UpwardL1(L1):
    """`L1` for samples at the lower corner of a box, where it is linear: half the rows go."""

    _rows = ((1, 1),)


class LInf(Norm):
    """`max abs(ζ_i)`."""

    _rows = ((1, -1, 0), (-1, -1, 0))

    def _budget(self, n: int) -> Array:
        return jnp.ones(())


class Budgeted(Norm):
    """The sum of the `gamma` largest `abs(ζ_i)`. A fractional `gamma` takes part of the next."""

    gamma: Array
    _rows = ((1, -1, 0), (-1, -1, 0), (0, 1, 1))

    def __init__(self, gamma: ArrayLike):
        self.gamma = checks.as_float(gamma, "gamma", 0)
        with jax.ensure_compile_time_eval():
            self._valid()

    def _valid(self) -> Array:
        valid = jnp.isfinite(self.gamma) & (self.gamma > 0)
        return checks.require(valid, "The budget gamma must be finite and positive.")

    def _budget(self, n: int) -> Array:
        return self.gamma


class Polyhedral(Linear):
    """`max {λ·ζ - η : Mλ + Nμ + sη <= t, η >= 0}`. `N` and `s` may be `None`.

    Some `μ` must have `Nμ < t`, which makes the penalty positive away from zero.
    """

    M: Array
    N: Array
    s: Array | None
    t: Array

    def __init__(self, M: ArrayLike, N: ArrayLike | None, s: ArrayLike | None, t: ArrayLike):
        self.M, self.t = checks.as_float(M, "M", 2), checks.as_float(t, "t", 1)
        self.N = checks.as_float(np.zeros((self.t.size, 0)) if N is None else N, "N", 2)
        self.s = None if s is None else checks.as_float(s, "s", 1)
        for name, part in zip("MNst", self._whole(0), strict=True):
            if part is not None:
                checks.require_finite(part, name)
                if len(part) != self.t.size:
                    raise ValueError(f"{name} has {len(part)} rows, but t has {self.t.size}.")
        if not any(isinstance(part, jax.core.Tracer) for part in (self.N, self.t)):
            with jax.ensure_compile_time_eval():
                checks.require(self._has_interior(), "Polyhedral needs some μ with N μ < t.")

    def _has_interior(self) -> Array:
        if not self.N.size:
            return jnp.all(self.t > 0)
        A = jnp.concatenate([self.N, -self.t[:, None]], axis=1)
        A = jnp.concatenate([A, -jnp.eye(A.shape[1])[-1:]])
        program = ConeProgram(A, -jnp.ones(len(A)), jnp.zeros(A.shape[1]), cones=[Nonneg(len(A))])
        return solve(program).status != int(Status.INFEASIBLE)

    def _valid(self) -> Array:
        return trees.all_finite(self)

    def _whole(self, n: int) -> DualBall:
        return DualBall(self.M, self.N, self.s, self.t)


class SquaredL2(Penalty):
    """`Σ ζ_i²`, for the type-2 Wasserstein distance."""

    power = 2
