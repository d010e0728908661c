"""A model for classification, in which features move and labels do not."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrs import checks
from jaxrs.records import replace
from jaxrs.satisficing import sets
from jaxrs.satisficing.model import Model
from jaxrs.satisficing.penalties import Norm
from jaxrs.satisficing.sets import Box, Set


class LabelledModel(Model):
    """Samples are `(features, label)` with labels ±1 that never move.

    The evaluation sees `label * (features, 1)`. A norm does not notice the change of sign.
    """

    def __check_init__(self) -> None:
        if not (sets.is_box(self.support) and isinstance(self.penalty, Norm)):
            raise ValueError("Classification needs a Box or Reals, and L1, LInf or Budgeted.")

    def _with_samples(self, samples: ArrayLike, name: str) -> Model:
        model = super()._with_samples(samples, name)
        with jax.ensure_compile_time_eval():
            signed = model.samples.at[:, -1].set(as_signs(model.samples[:, -1]))
        return replace(model, samples=signed)

    def _points(self) -> Array:
        return self._as_samples(self.samples)

    def _as_samples(self, points: Array) -> Array:
        return jnp.concatenate([points[:, :-1] * points[:, -1:], points[:, -1:]], axis=1)

    def _reachable(self) -> Set:
        with jax.ensure_compile_time_eval():
            lo, hi = self.support._bounds(self.samples.shape[1])
            reach = jnp.maximum(-lo, hi).at[-1].set(1.0)
            return Box(-reach, reach)

    def _rooms(self) -> tuple[Array, Array]:
        up, down = super()._rooms()
        positive = self.samples[:, -1:] > 0
        up, down = jnp.where(positive, up, down), jnp.where(positive, down, up)
        return up.at[:, -1].set(0.0), down.at[:, -1].set(0.0)


def as_signs(labels: Array) -> Array:
    """Labels in {0, 1} or {-1, 1} as ±1; any other traced label becomes NaN."""
    known = (labels == 1) | (labels == 0) | (labels == -1)
    known &= ~(jnp.any(labels == 0) & jnp.any(labels == -1))
    checks.require(known, "labels must all be in {-1, 1}, or all in {0, 1}.")
    return jnp.where(known, jnp.where(labels > 0, 1.0, -1.0), jnp.nan)
