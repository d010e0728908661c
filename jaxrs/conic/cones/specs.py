"""The cones that users name. Rows follow SCS."""

from typing import Any

import equinox as eqx
import numpy as np
from jax.typing import ArrayLike

from jaxrs import checks, losses


class Cone(eqx.Module):
    """A closed convex cone on `rows` consecutive rows."""

    rows: int = eqx.field(static=True)

    def valid(self) -> checks.Flag:
        return np.True_


class Zero(Cone):
    """`m` equalities."""

    def __init__(self, m: int):
        self.rows = checks.as_count(m, "The size of Zero", 0)


class Nonneg(Cone):
    """`m` non-negative rows."""

    def __init__(self, m: int):
        self.rows = checks.as_count(m, "The size of Nonneg", 0)


class SOC(Cone):
    """`(t, u)` with `‖u‖ <= t`, on `m` rows in all."""

    def __init__(self, m: int):
        self.rows = checks.as_count(m, "The size of SOC")


class PSD(Cone):
    """A positive semidefinite matrix of order `n`: lower triangle by columns, off-diagonals × √2."""

    def __init__(self, n: int):
        n = checks.as_count(n, "The order of PSD")
        self.rows = n * (n + 1) // 2


class Exp(Cone):
    """`(x, y, z)` with `y exp(x / y) <= z`."""

    def __init__(self) -> None:
        self.rows = 3


class Power(Cone):
    """`(x, y, z)` with `x^alpha y^(1 - alpha) >= abs(z)`, for `0 < alpha < 1`."""

    alpha: Any

    def __init__(self, alpha: ArrayLike):
        self.rows, self.alpha = 3, checks.as_float(alpha, "alpha", 0)
        self.valid()

    def valid(self) -> checks.Flag:
        _, alpha = checks.host(self.alpha)
        inside = (alpha > 0) & (alpha < 1)
        return checks.require(inside, "The alpha of Power must lie strictly between 0 and 1.")


class Perspective(Cone):
    """`(w, v1, v2)` with `v2 loss(w / v2) <= v1`, where `w` has `n` entries."""

    loss: losses.Loss

    def __init__(self, loss: losses.Loss, n: int = 1):
        n = checks.as_count(n, "The number of arguments of Perspective")
        self.rows, self.loss = n + 2, losses.bind(loss, n)

    def valid(self) -> checks.Flag:
        return self.loss.valid()
