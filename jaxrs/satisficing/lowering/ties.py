"""What picks one decision from those of least fragility: the worst-case loss, and then the ridge."""

from typing import Any

import numpy as np

from jaxrs.runtime import checks
from jaxrs.runtime.context import fixed
from jaxrs.satisficing.lowering.records import Ridge
from jaxrs.satisficing.model import Model

# The outer radius is so many times the longest move, or the samples' range where a side is infinite.
_BEYOND_SIDES, _BEYOND_SAMPLES = 10.0, 1e4
# Slopes count as at least this share of the central decision's; or, if it has none, of one unit over a
# standard deviation.
_LEAST_SLOPE = 1e-3
# A coordinate whose spread and support are below this share of the widest spread has a slope that
# rounding hides. That counts in proportion.
_NARROW = 1e-4


def moments(model: Model) -> tuple[Any, Any]:
    """The mean of the points, and each coordinate's variance in `ξ`."""
    xp, points, weights, scale = checks.host(model.points(), model.weights(), model.scale())
    points = xp.where(weights[:, None] > 0, points, 0.0)
    mean = weights @ points
    variances = weights @ (points - mean[None]) ** 2
    return mean, xp.where(scale > 0, variances / xp.where(scale > 0, scale, 1.0) ** 2, 0.0)


def outer_radii(model: Model) -> tuple[Any, Any]:
    """A radius at which the robust decision has the least `k` that any target allows; and one that does
    if that `k` is zero. There the loss has a kink, so a shorter one serves, which costs fewer digits."""
    parts = model.rooms(), model.weights(), model.scale(), moments(model)
    xp, rooms, weights, scale, (mean, variances) = checks.host(*fixed(parts))
    unit = xp.where(scale > 0, scale, np.inf)
    longest = weights @ (xp.where(xp.isfinite(rooms), rooms, 0.0).max(axis=0) / unit[None]).sum(1)
    spreads = xp.where(variances > 0, xp.sqrt(variances), xp.abs(mean) / unit)
    endless = xp.isinf(rooms).any(axis=(0, 1))
    radius = _BEYOND_SIDES * longest + _BEYOND_SAMPLES * spreads @ endless
    radius = xp.where(radius > 0, radius, _BEYOND_SAMPLES)
    shorter = _BEYOND_SIDES * (longest + (spreads + xp.abs(mean) / unit) @ endless)
    return radius, xp.where(shorter > 0, xp.minimum(shorter, radius), radius)


def ridge(model: Model, rooms: Any) -> Ridge:
    """Where no decision changes a slope, the function's values at the mean sample stand in for them."""
    n = model.n_variables
    parts = model.evaluation.coefficients(n, model.samples.shape[1]), model.scale(), moments(model)
    others = model.decisions.centre(n), fixed(rooms)
    xp, tensor, scale, (mean, variances), centre, rooms = checks.host(*parts, *others)
    widest = xp.where(variances.max() > 0, variances.max(), 1.0)
    widths = xp.where(xp.isfinite(rooms), rooms, 0.0).sum(axis=0).max(axis=0)
    widths += fixed(variances) ** 0.5
    shares = xp.where(variances.max() > 0, fixed(widths / widest**0.5) / _NARROW, 1.0)
    slopes = tensor[..., :-1] * (scale * xp.minimum(shares, 1.0))[None, None]
    levels = tensor @ xp.append(mean, 1.0)
    gram, last = xp.tensordot(slopes, slopes, ((0, 2), (0, 2))), np.diag(np.eye(n + 1)[-1])
    spread = xp.sum(slopes[:, -1] ** 2 @ variances)
    gram = xp.where(xp.any(gram[:n, :n] != 0), gram, levels.T @ levels + spread * last)

    squares, centre = xp.diag(gram), xp.append(centre, 1.0)
    seen = squares > 0
    lengths = seen * xp.sqrt(xp.where(seen, squares, 1.0) / xp.maximum(seen.sum(), 1))
    central = (lengths @ xp.abs(centre)) ** 2
    return Ridge(gram, lengths, fixed(_LEAST_SLOPE**2 * xp.where(central > 0, central, 1 / widest)))
