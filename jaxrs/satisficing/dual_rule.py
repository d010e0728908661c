"""The affine dual rule, as a nested arrow.

With `a(ρ)` the gradient in `z` of the dual objective, and affine rules `β, μ, η` for each sample,
these must be non-negative on the dual set:

    υ - (dual objective at the sample) - hᵀβ - η,      k t - M(a - Hᵀβ) - Nμ - sη,      β,      η.

On a box, under a norm, each coordinate is a piece of its own. Otherwise there is one piece. For
the classical worst case, `k` is one more rule, which the first row pays for at the radius.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrs.conic.systems.arrow import Variables
from jaxrs.conic.systems.nested import NestedArrow, stack
from jaxrs.satisficing import sets
from jaxrs.satisficing.assembly import Blocks, Goal, Units, distance_unit
from jaxrs.satisficing.dual_forms import DualForm
from jaxrs.satisficing.evaluations import Dualisable
from jaxrs.satisficing.model import Model
from jaxrs.satisficing.penalties import DualBall, Linear, Norm, UpwardL1
from jaxrs_kernels.blocks import positive_or

# How much stiffer than a sample's loss row its other rows start.
_PIECE_SCALE = 3.0


class _Pieces(NamedTuple):
    """Rows as `b - Ax`: each field holds coefficients in `A`."""

    rules: Array  # (r, L, n)
    gradient: Array  # (r, coordinates in a piece)
    fragility: Array  # (r,)
    tie_rules: Array  # (C, L, n, samples)
    tie_fragility: Array  # (C,)


def _rows(ball: DualBall, H: Array, h: Array, distance: Array) -> _Pieces:
    """For `H` of shape `(sides, coordinates, n)` and rooms `h` of shape `(sides, n, samples)`."""
    M, N, s, t = ball
    sides, n, samples = h.shape
    extra = N if s is None else jnp.column_stack([N, s * distance])
    count = sides + extra.shape[1]
    signed = [*range(sides), *([] if s is None else [count - 1])]
    penalty_rows = [-jnp.einsum("rz,hzn->rhn", M, H), jnp.repeat(extra[..., None], n, axis=-1)]
    sign_rows = jnp.repeat(-jnp.eye(count)[jnp.array(signed, int), :, None], n, axis=-1)
    costs = jnp.zeros((extra.shape[1], n, samples))
    if s is not None:
        costs = costs.at[-1].set(1.0)
    return _Pieces(
        jnp.concatenate([jnp.concatenate(penalty_rows, axis=1), sign_rows]),
        jnp.pad(M, ((0, len(signed)), (0, 0))),
        jnp.pad(-t, (0, len(signed))),
        jnp.concatenate([h / distance, costs])[None],
        jnp.zeros(1),
    )


def _box_sides(model: Model) -> tuple[Array, Array]:
    """Each side's sign, `(sides, n)`, and rooms. An infinite side has neither sign nor cost."""
    sides = 1 if isinstance(model.penalty, UpwardL1) else 2
    rooms = jnp.stack(model._rooms()[:sides]).mT
    finite = jnp.all(jnp.isfinite(rooms), axis=-1)
    signs = jnp.array([[1.0], [-1.0]])[:sides]
    return signs * finite, jnp.where(finite[..., None], rooms, 0.0)


def _by_coordinate(model: Model, penalty: Norm, distance: Array) -> _Pieces:
    signs, rooms = _box_sides(model)
    ball = penalty._piece()
    pieces = _rows(ball, signs[:, None], rooms, distance)
    if not ball.N.size:
        return pieces
    budget = jnp.zeros_like(pieces.tie_rules).at[0, -1].set(1.0)
    return pieces._replace(
        tie_rules=jnp.concatenate([pieces.tie_rules, budget]),
        tie_fragility=jnp.array([0.0, -penalty._budget(signs.shape[1])]),
    )


def _as_one_piece(model: Model, penalty: Linear, distance: Array) -> _Pieces:
    samples, n_z = model.samples.shape
    if sets.is_box(model.support):
        signs, rooms = _box_sides(model)
        H, h = jnp.concatenate(list(jax.vmap(jnp.diag)(signs))), rooms.reshape(-1, samples)
    else:
        H, bound = sets.inequalities(model.support, n_z)
        size = jax.lax.stop_gradient(jnp.linalg.norm(H, axis=1, keepdims=True))
        h = jnp.where(size > 0, bound[:, None] - H @ model.samples.T, 0.0) / positive_or(size, 1.0)
        H = H / positive_or(size, 1.0)
    return _rows(penalty._whole(n_z), H[..., None], h[:, None], distance)


def _pieces(model: Model, goal: Goal, parameter: Array, distance: Array) -> _Pieces:
    penalty, (samples, n_z) = model.penalty, model.samples.shape
    assert isinstance(penalty, Linear)
    if goal is Goal.EMPIRICAL:
        nothing = jnp.zeros((1, 0, 1, samples))
        return _Pieces(
            jnp.zeros((0, 0, 1)), jnp.zeros((0, n_z)), jnp.zeros(0), nothing, jnp.zeros(1)
        )
    if goal.has_fragility and sets.is_box(model.support) and isinstance(penalty, Norm):
        return _by_coordinate(model, penalty, distance)
    pieces = _as_one_piece(model, penalty, distance)
    if goal.has_fragility:
        return pieces
    rules = jnp.concatenate([pieces.rules, pieces.fragility[:, None, None]], axis=1)
    radius = jnp.full((1, 1, 1, samples), parameter / distance)
    return _Pieces(
        jnp.pad(rules, ((0, 1), (0, 0), (0, 0))).at[-1, -1].set(-1.0),
        jnp.pad(pieces.gradient, ((0, 1), (0, 0))),
        jnp.zeros(len(rules) + 1),
        jnp.concatenate([pieces.tie_rules, radius], axis=1),
        pieces.tie_fragility,
    )


def _loss_unit(form: DualForm, centre: Array, points: Array, distance: Array) -> Array:
    """How much the dual objective varies over the samples and a typical move."""
    coefficients = form.mix @ form.inner.at_decision(centre)
    spread = jnp.mean(jnp.sum(coefficients[:, :-1] ** 2, axis=0)) * distance**2
    level = jnp.mean(
        jnp.sum((form.mix @ jax.vmap(form.inner, (None, 0), 1)(centre, points)) ** 2, 0)
    )
    size = positive_or(jnp.sqrt(spread + level), jnp.linalg.norm(form.mix))
    return jax.lax.stop_gradient(positive_or(size, 1.0))


def build(model: Model, goal: Goal, parameter: Array) -> Blocks:
    assert isinstance(model.evaluation, Dualisable)
    n_x, points, centre = model.n_x, model._points(), model.decisions._centre(model.n_x)
    samples = len(points)
    form = model.evaluation._dual(goal is not Goal.EMPIRICAL, centre, points)
    distance = distance_unit(model)
    units = Units(_loss_unit(form, centre, points, distance), distance)
    pieces = _pieces(model, goal, parameter, distance)
    (r, L, n), C, (q, m) = pieces.rules.shape, pieces.tie_fragility.size, form.mix.shape

    # A piece sees k, and each inner function's slope in each of its coordinates.
    width = pieces.gradient.shape[1]
    size = jax.lax.stop_gradient(positive_or(jnp.max(jnp.abs(form.mix)), 1.0))
    slopes = form.inner.tensor[..., :-1] * (size * distance / units.loss)
    slopes = slopes.reshape(m, n_x + 1, n, width).transpose(0, 3, 2, 1).reshape(m * width, n, -1)
    by_slope = jnp.einsum("qm,rz->qrmz", form.mix / size, pieces.gradient).reshape(q, r, m * width)
    piece_b = -jnp.tensordot(by_slope, slopes[..., -1], 1)
    slopes = slopes[..., :-1]
    if n == 1:
        by_slope, slopes = by_slope @ slopes[:, 0], jnp.eye(n_x)[:, None]
    by_fragility = jnp.outer(form.one, pieces.fragility)[..., None]
    links = jnp.pad(slopes, ((0, 1), (0, 0), (0, 1))).at[-1, :, -1].set(1.0)

    at_samples = jnp.tensordot(form.mix, form.inner.at_samples(points), 1) / units.loss
    tie_b = (
        jnp.zeros((q, C, samples))
        .at[:, 0]
        .set(-at_samples[:, -1] - form.offset[:, None] / units.loss)
    )
    tie_shared = jnp.zeros((q, C, n_x + 1, samples)).at[:, 0, :-1].set(at_samples[:, :-1])
    tie_shared = tie_shared.at[:, :, -1].set(jnp.outer(form.one, pieces.tie_fragility)[..., None])
    piece_links = jnp.concatenate([by_slope, by_fragility], axis=-1)
    system = functools.partial(
        NestedArrow,
        piece_rules=pieces.rules,
        piece_links=piece_links,
        links=links,
        tie_rules=pieces.tie_rules,
        tie_own=jnp.zeros((q, C)).at[:, 0].set(-form.one),
        tie_shared=tie_shared,
        lift=form.lift,
    )

    height = q if form.lift is None else form.lift.height
    b = stack(jnp.broadcast_to(piece_b[..., None], (q, r, n, samples)), tie_b, height)
    piece_scale, tie_scale = _PIECE_SCALE * samples**-0.5, samples**-0.5
    scale = jnp.where(jnp.arange(r * n + C) == r * n, tie_scale, piece_scale)[:, None]
    shapes = () if form.lift is None else form.lift.shapes
    tail = tuple(jnp.zeros((*shape, *b.shape[1:])) for shape in shapes)
    tail_scales = tuple(jnp.broadcast_to(scale, v.shape) for v in tail)
    gram = jnp.einsum("rqp,rqb->pb", piece_links, piece_links)
    norms = piece_scale**2 * samples * jnp.einsum("png,pb,bng->g", links, gram, links)
    norms += tie_scale**2 * jnp.sum(tie_shared**2, axis=(0, 1, 3))
    columns = Variables(
        norms,
        jnp.full((1, samples), 1 / tie_scale, b.dtype),
        jnp.full((q, L, n, samples), 1 / piece_scale, b.dtype),
        tuple(1 / v for v in tail_scales),
    )
    cones = (form.cone, *(() if form.lift is None else form.lift.tail()))
    row_scales = (jnp.broadcast_to(scale[None], b.shape), *tail_scales)
    return Blocks(system, (b, *tail), cones, row_scales, jnp.ones(1), columns, units)
