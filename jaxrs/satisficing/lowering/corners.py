"""A second stage for each corner of the support that might have none, as further decisions.

The outcomes that have a second stage form a convex set, so a decision that serves those corners serves
the whole box. Where they are too many, the two furthest apart still show most models that have no
decision, and the affine rule sees to the rest.
"""

import itertools
from typing import Any

import numpy as np

from jaxrs.runtime import checks
from jaxrs.runtime.records import replace
from jaxrs.satisficing import sets
from jaxrs.satisficing.biaffine import Biaffine
from jaxrs.satisficing.lowering import padding, records
from jaxrs.satisficing.lowering.instance import Instance
from jaxrs.satisficing.lowering.padding import extended
from jaxrs.satisficing.model import Model
from jaxrs.satisficing.recourse import Recourse


def of(model: Model, recourse: Recourse) -> Any:
    """A coordinate that does no harm, or has no side to go to, stays at the first sample's."""
    n = model.samples.shape[1]
    xp, samples, scale, ends = checks.host(model.samples, model.scale(), model.support.bounds(n))
    if not model.support.is_box:
        return samples[:1]
    lo, hi = (xp.where(xp.isfinite(end) & (scale > 0), end, samples[0]) for end in ends)
    choices = [
        [sign for sign, harms in zip((-1, 1), pair, strict=True) if harms] or [0]
        for pair in recourse.sides
    ]
    if recourse.has_few_corners(model.support):
        signs = np.array(list(itertools.product(*choices)))
    else:
        signs = np.array([list(map(end, choices)) for end in (min, max)])
    return xp.where(signs == 0, samples[:1], xp.where(signs > 0, hi[None], lo[None]))


def served(instance: Instance, model: Model, recourse: Recourse) -> Instance:
    """The instance with those variables after its own."""
    xp, corners, B, tensor = checks.host(of(model, recourse), recourse.B, recourse.rhs.tensor)
    count, given, evaluation = len(corners), instance.decisions, instance.evaluation
    n = instance.n_x + count * B.shape[1]
    corners = xp.pad(corners, ((0, 0), (0, 1)), constant_values=1)
    rhs = xp.einsum("mxz,cz->cmx", tensor[:-1], corners).reshape(-1, instance.n_x + 1)
    A = xp.hstack([rhs[:, :-1], -xp.kron(np.eye(count), B)])
    own = given.rows._replace(A=extended(given.rows.A, n))
    rows = sets.stacked([own, records.Constraints(A, -rhs[:, -1], recourse.layout.cones() * count)])
    bounds = extended(given.bounds[0], n, -np.inf), extended(given.bounds[1], n, np.inf)

    def widened(tensor: Any) -> Any:
        return extended(tensor, n + 1, axis=-2, before=1)

    if isinstance(evaluation, records.SumOfMaxima):
        evaluation = replace(evaluation, tensor=widened(evaluation.tensor))
    else:
        evaluation = replace(evaluation, rhs=Biaffine(widened(evaluation.rhs.tensor)))
    return instance._replace(
        decisions=records.Decisions(rows, bounds, extended(given.centre, n), np.False_, False),
        evaluation=evaluation,
        ridge=padding.ridge(instance.ridge, n),
    )
