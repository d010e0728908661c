"""A model of conditional value at risk, whose threshold is no part of the decision."""

from typing import Any

import numpy as np
from jax import Array

from jaxrs.runtime import checks
from jaxrs.satisficing.biaffine import Biaffine
from jaxrs.satisficing.evaluations import MaxAffine
from jaxrs.satisficing.model import Model


def conditional_value_at_risk(tensor: Any, level: Any) -> MaxAffine:
    """`t + max(loss - t, 0) / (1 - level)`, for a bi-affine loss and one more variable `t`."""
    xp, tensor, level = checks.host(tensor, level)
    loss = xp.vstack([tensor[:-1], np.zeros((1, tensor.shape[1])), tensor[-1:]])
    t = np.zeros(loss.shape)
    t[-2, -1] = 1.0
    pieces = xp.stack([t, t + (loss - t) / (1 - level)])
    return MaxAffine(Biaffine(checks.as_float(pieces, "level")))


class ThresholdModel(Model):
    """Its evaluation is the one above. A decision's threshold is its value at risk on the samples, so
    the mean of its losses is their conditional value at risk."""

    def variables(self, x: Array) -> Array:
        evaluation: Any = self.evaluation
        parts = super().variables(x), evaluation.pieces.tensor[1], self.samples, self.weights()
        xp, x, piece, samples, weights = checks.host(*parts)
        tail, coefficients = 1 / (1 - piece[-2, -1]), xp.append(x, 1.0) @ piece
        losses = tail * (samples @ coefficients[:-1] + coefficients[-1])
        order = xp.argsort(-losses)
        beyond = xp.cumsum(weights[order]) >= tail * (1 - 1e-12)
        return xp.append(x[:-1], losses[order[xp.argmax(beyond)]])
