"""A second stage for each corner of the support that might have none, as further decisions.

The outcomes that have a second stage form a convex set, so a decision that serves those corners, and the
direction of each infinite side, serves the whole box. Where they are too many, the two furthest apart
still show most models that have no decision, and the affine rule sees to the rest.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from jaxrs.runtime import checks
from jaxrs.runtime.context import fixed
from jaxrs.runtime.records import replace
from jaxrs.satisficing import second_stage, sets
from jaxrs.satisficing.biaffine import Biaffine
from jaxrs.satisficing.lowering import padding, records
from jaxrs.satisficing.lowering.instance import Instance
from jaxrs.satisficing.lowering.padding import extended
from jaxrs.satisficing.model import Model
from jaxrs.satisficing.recourse import Recourse


class _Plan(NamedTuple):
    signs: list[list[int]]  # for each coordinate, the ends to take it to; 0 leaves it at a sample's
    rays: np.ndarray  # a direction for each infinite side that might do harm
    bases: int  # how many samples the corners are taken around
    apart: np.ndarray  # the held coordinates that each of those keeps
    suffices: bool  # else these corners are too many, or the support is no box


def _plan(model: Model, recourse: Recourse) -> _Plan:
    """One held coordinate ranges between two samples. Several do not fill the box of their ranges."""
    endless, held = map(np.array, recourse.reach_in(model.support, model.scale()))
    sides = np.array(recourse.sides)
    rays, apart = sides & endless & ~held[:, None], held & sides.any(axis=1)
    apart &= apart.sum() > 1
    ends = sides & ~rays & ~apart[:, None]
    signs = [list(itertools.compress((-1, 1), pair)) or [0] for pair in ends]
    coordinate, upper = np.nonzero(rays)
    directions = (2.0 * upper - 1)[:, None] * (coordinate[:, None] == np.arange(held.size))
    bases = len(model.samples) if apart.any() else 1
    few = recourse.affords(bases * math.prod(map(len, signs)) + len(directions))
    return _Plan(signs, directions, bases, apart, not sides.any() or (model.support.is_box and few))


def suffice(model: Model) -> bool:
    """Whether the corners that a model gets show that every outcome has a second stage."""
    recourse = model.evaluation
    return (
        not isinstance(recourse, Recourse) or recourse.complete or _plan(model, recourse).suffices
    )


def _are_as_planned(model: Model, recourse: Recourse) -> checks.Flag:
    """Whether traced data have no infinite side and no held coordinates that the plan overlooks."""
    xp, scale, ends = checks.host(model.scale(), model.support.bounds(model.samples.shape[1]))
    if xp is np or not (plan := _plan(model, recourse)).suffices:
        return np.True_
    sides = np.array(recourse.sides)
    planned = np.stack([(sign * plan.rays > 0).any(axis=0) for sign in (-1, 1)], axis=1)
    overlooked = xp.isinf(xp.stack(ends, axis=1)) & (scale > 0)[:, None] & sides & ~planned
    together = xp.sum((scale == 0) & sides.any(axis=1) & ~plan.apart) + plan.apart.any()
    return ~overlooked.any() & (together <= 1)


def of(model: Model, recourse: Recourse) -> Any:
    """Rows `(z, 1)` for the corners, and `(direction, 0)` for the infinite sides."""
    n, plan = model.samples.shape[1], _plan(model, recourse)
    xp, samples, scale, ends = checks.host(model.samples, model.scale(), model.support.bounds(n))
    if not model.support.is_box:
        return xp.pad(samples[:1], ((0, 0), (0, 1)), constant_values=1)
    if plan.suffices:
        signs, rays = np.array(list(itertools.product(*plan.signs))), plan.rays
        samples_kept = samples[: plan.bases]
    else:
        signs = np.array([list(map(end, plan.signs)) for end in (min, max)])
        rays, samples_kept = plan.rays[:0], samples[:1]
    lo, hi = (
        xp.where(xp.isfinite(end) & (scale > 0), end, extreme)
        for end, extreme in zip(ends, (samples.min(axis=0), samples.max(axis=0)), strict=True)
    )
    moved = xp.where(signs > 0, hi[None], lo[None])
    points = xp.where(signs[None] == 0, samples_kept[:, None], moved[None]).reshape(-1, n)
    last = np.repeat([1.0, 0.0], [len(points), len(rays)])
    return xp.column_stack([xp.vstack([points, rays]), last])


def served(instance: Instance, model: Model, recourse: Recourse) -> Instance:
    """The instance with those variables after its own."""
    xp, corners, B, tensor = checks.host(of(model, recourse), recourse.B, recourse.rhs.tensor)
    count, given, evaluation = len(corners), instance.decisions, instance.evaluation
    n = instance.n_x + count * B.shape[1]
    rhs = xp.einsum("mxz,cz->cmx", tensor[:-1], corners).reshape(-1, instance.n_x + 1)
    A = xp.hstack([rhs[:, :-1], -xp.kron(np.eye(count), B)])
    own = given.rows._replace(A=extended(given.rows.A, n))
    rows = sets.stacked([own, records.Constraints(A, -rhs[:, -1], recourse.layout.cones() * count)])
    bounds = extended(given.bounds[0], n, -np.inf), extended(given.bounds[1], n, np.inf)
    # A ray's rows, and a cone's, have no size but that of their own terms.
    sizes = second_stage.centred_sizes(fixed(B), fixed(tensor), model.spread(), np.inf)
    sizes = xp.where((corners[:, -1:] > 0) & recourse.layout.plan.linear[None], sizes[None], np.inf)
    sizes = xp.append(np.full(own.b.size, np.inf), sizes)

    def widened(tensor: Any) -> Any:
        return extended(tensor, n + 1, axis=-2, before=1)

    if isinstance(evaluation, records.SumOfMaxima):
        evaluation = replace(evaluation, tensor=widened(evaluation.tensor))
    else:
        evaluation = replace(evaluation, rhs=Biaffine(widened(evaluation.rhs.tensor)))
    centre = extended(given.centre, n)
    return instance._replace(
        decisions=records.Decisions(rows, bounds, centre, np.False_, False, sizes),
        evaluation=evaluation,
        ridge=padding.ridge(instance.ridge, n),
        valid=instance.valid & _are_as_planned(fixed(model), recourse),
    )
