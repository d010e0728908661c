"""A model for classification, in which features move and labels do not."""

from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrs.runtime import checks
from jaxrs.runtime.records import replace
from jaxrs.satisficing.model import Model
from jaxrs.satisficing.penalties import L2, Norm
from jaxrs.satisficing.sets import Box, Set


class LabelledModel(Model):
    """Samples are `(features, label)` with labels ±1 that never move.

    The evaluation sees `label * (features, 1)`. A norm does not notice the change of sign.
    """

    def __check_init__(self) -> None:
        if not (self.support.is_box and isinstance(self.penalty, Norm | L2)):
            raise ValueError("Classification needs a Box or Reals, and L1, LInf, Budgeted or L2.")

    def with_samples(self, samples: ArrayLike, name: str) -> Model:
        model = super().with_samples(samples, name)
        xp, table = checks.host(model.samples)
        signed = xp.column_stack([table[:, :-1], as_signs(table[:, -1])])
        return replace(model, samples=checks.as_float(signed, name))

    def movable(self, scale: Any) -> Any:
        xp, scale = checks.host(scale)
        return xp.append(scale[:-1], 0.0)

    def points(self) -> Array:
        return self.as_samples(self.samples)

    def as_samples(self, points: Array) -> Array:
        xp, points = checks.host(points)
        return xp.concatenate([points[:, :-1] * points[:, -1:], points[:, -1:]], axis=1)

    def reachable(self) -> Set:
        xp, (lo, hi) = checks.host(self._box())
        extent = xp.append(xp.maximum(-lo, hi)[:-1], 1.0)
        return Box(-extent, extent)

    def rooms(self) -> Array:
        xp, rooms, samples = checks.host(super().rooms(), self.samples)
        return xp.where(samples[None, :, -1:] > 0, rooms, rooms[::-1])


def as_signs(labels: Any) -> Any:
    """Labels in {0, 1} or {-1, 1} as ±1; any other traced label becomes NaN."""
    xp, labels = checks.host(labels)
    known = (labels == 1) | (labels == 0) | (labels == -1)
    known &= ~(xp.any(labels == 0) & xp.any(labels == -1))
    checks.require(known, "labels must all be in {-1, 1}, or all in {0, 1}.")
    return xp.where(known, xp.where(labels > 0, 1.0, -1.0), np.nan)
