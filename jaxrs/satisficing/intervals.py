"""Interval arithmetic with infinite ends, in NumPy for concrete data and in JAX for traced data."""

from typing import Any

import numpy as np

from jaxrs.runtime import checks

Bounds = tuple[Any, Any]  # the lower and the upper corner of a box


def product(a: Any, b: Any) -> Any:
    """`a * b`, where zero times infinity is zero and an infinite result has no derivative."""
    xp, a, b = checks.host(a, b)
    infinite = xp.isinf(a) | xp.isinf(b)
    sign = xp.sign(a) * xp.sign(b)
    limit = xp.where(sign > 0, np.inf, xp.where(sign < 0, -np.inf, 0.0))
    return xp.where(infinite, limit, xp.where(infinite, 0.0, a) * xp.where(infinite, 0.0, b))


def box_maximum(directions: Any, lo: Any, hi: Any) -> Any:
    """The largest product of each direction with a point of a box."""
    xp, directions, lo, hi = checks.host(directions, lo, hi)
    lo, hi = (xp.broadcast_to(side, directions.shape) for side in (lo, hi))
    return xp.sum(product(directions, xp.where(directions > 0, hi, lo)), axis=-1)
