"""The cones that users name. Rows follow SCS."""

from typing import Any

import equinox as eqx
import numpy as np
from jax.typing import ArrayLike

from jaxrs import losses
from jaxrs.runtime import checks


class Cone(eqx.Module):
    """A closed convex cone on `rows` consecutive rows."""

    rows: int = eqx.field(static=True)

    def valid(self) -> checks.Flag:
        return np.True_


class Zero(Cone):
    """`m` equalities.

    Args:
        m: The number of rows.

    Raises:
        ValueError: If `m` is not a whole number of at least zero.
    """

    def __init__(self, m: int):
        self.rows = checks.as_count(m, "The size of Zero", 0)


class Nonneg(Cone):
    """`m` non-negative rows.

    Args:
        m: The number of rows.

    Raises:
        ValueError: If `m` is not a whole number of at least zero.
    """

    def __init__(self, m: int):
        self.rows = checks.as_count(m, "The size of Nonneg", 0)


class SOC(Cone):
    """`(t, u)` with `‖u‖ <= t`, on `m` rows in all.

    Args:
        m: The number of rows, `t` included.

    Raises:
        ValueError: If `m` is not a whole number of at least one.
    """

    def __init__(self, m: int):
        self.rows = checks.as_count(m, "The size of SOC")


class PSD(Cone):
    """A positive semidefinite matrix of order `n`: lower triangle by columns, off-diagonals × √2.

    Args:
        n: The order of the matrix. The cone has `n (n + 1) / 2` rows.

    Raises:
        ValueError: If `n` is not a whole number of at least one.
    """

    def __init__(self, n: int):
        n = checks.as_count(n, "The order of PSD")
        self.rows = n * (n + 1) // 2


class Exp(Cone):
    """`(x, y, z)` with `y exp(x / y) <= z`."""

    def __init__(self) -> None:
        self.rows = 3


class Power(Cone):
    """`(x, y, z)` with `x^alpha y^(1 - alpha) >= abs(z)`, for `0 < alpha < 1`.

    Args:
        alpha: The exponent. Solutions are differentiable in it.

    Raises:
        ValueError: If `alpha` is not strictly between 0 and 1.
    """

    alpha: Any

    def __init__(self, alpha: ArrayLike):
        self.rows, self.alpha = 3, checks.as_float(alpha, "alpha", 0)
        self.valid()

    def valid(self) -> checks.Flag:
        _, alpha = checks.host(self.alpha)
        inside = (alpha > 0) & (alpha < 1)
        return checks.require(inside, "The alpha of Power must lie strictly between 0 and 1.")


class Perspective(Cone):
    """`(w, v1, v2)` with `v2 loss(w / v2) <= v1`, where `w` has `n` entries.

    Args:
        loss: A loss from `jaxrs.losses`.
        n: The number of its arguments. The cone has `n + 2` rows.

    Raises:
        ValueError: If `loss` is no loss, or does not take `n` arguments.
    """

    loss: losses.Loss

    def __init__(self, loss: losses.Loss, n: int = 1):
        n = checks.as_count(n, "The number of arguments of Perspective")
        self.rows, self.loss = n + 2, losses.bind(loss, n)

    def valid(self) -> checks.Flag:
        return self.loss.valid()
