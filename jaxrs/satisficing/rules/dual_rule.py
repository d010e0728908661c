"""The affine dual rule of Ramachandra, Rujeerapaiboon and Sim, and a tighter one.

An evaluation is a maximum over a dual set `D` of a function that is affine in `z`. Let `w(ρ)` be its
value at a sample and `a(ρ)` its gradient, for `ρ` in `D`. With the support `Hζ <= h` around the
sample, and a penalty whose dual ball is `Mλ + Nμ + sη <= t`, linear duality says that the sample's
worst penalised loss is at most `υ` exactly when every `ρ` has some `β, μ, η` that make these
non-negative:

    υ - w - hᵀβ - η,      k t - M(a - Hᵀβ) - Nμ - sη,      β,      η.

The paper's rule makes `β, μ, η` affine in `ρ`, which is safe. Each row is then an affine function of
`ρ` that must be non-negative on `D`, and so a vector of coefficients in one cone (`dual_forms`).

On a box, under a norm, each coordinate is a *piece* with rules and rows of its own. Only the first
row and the norm's budget *tie* them together. Otherwise there is one piece. That is the structure of
`jaxrs.conic.systems.nested`, and `docs/reformulation.md` draws it.

The tight rule writes the move in a coordinate as `u - d`, each part within its own room, with the
penalty on `u + d`. The exact model is the same, but the rows `±(a - β⁺ + β⁻) <= μ` become

    a - β⁺ <= μ,      -a - β⁻ <= μ,      0 <= μ,

which the paper's imply. Where `a` keeps one sign, the other side's rule is zero and its row goes.
Where the dual set comes in parts, each has its own pieces and ties, under one `υ`.

For the classical worst case, `k` is one more rule, which the first row pays for at the radius.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxrs.conic.scalings import Rows
from jaxrs.conic.systems.arrow import Variables
from jaxrs.conic.systems.nested import NestedArrow, stack
from jaxrs.satisficing.biaffine import Biaffine
from jaxrs.satisficing.lowering.instance import Instance, Units
from jaxrs.satisficing.lowering.records import Rule
from jaxrs.satisficing.rules import dear_slacks
from jaxrs.satisficing.rules import pieces as piece_rows
from jaxrs.satisficing.rules import units as unit_of
from jaxrs.satisficing.rules.assembly import Blocks, Excess
from jaxrs.satisficing.rules.dual_forms import DualForm
from jaxrs.satisficing.rules.pieces import Pieces
from jaxrs_kernels import blocks, trees
from jaxrs_kernels.blocks import positive_or

# How much stiffer than a sample's loss row its other rows start.
_PIECE_SCALE = 6.0


class _Links(NamedTuple):
    """How the pieces' rows see the shared variables: through `k` and the slopes in `ξ`."""

    by_link: Float[Array, "q r p"]
    links: Float[Array, "p n shared"]
    b: Float[Array, "q r n"]


def units(form: DualForm, instance: Instance) -> Units:
    """A typical move, and how much the dual objective varies over the samples and such a move.

    The level is the loss itself, at the origin and the mean sample, where that needs no solve. The
    objective in the middle of the dual set may lie far below it, by much of a cast's depth.
    """

    def level(means: Array) -> Array:
        objective = means + form.offset
        if form.lift is None:
            return -form.least(-objective[:, None, None])[0, 0]
        return form.one @ objective / (form.one @ form.one)

    rows, size = Biaffine(jnp.tensordot(form.mix, form.inner.tensor, 1)), jnp.linalg.norm(form.mix)
    return unit_of.of(rows, instance, form.one[:, None], level=level, otherwise=size)[0]


def _links(form: DualForm, pieces: Pieces, gain: Array) -> _Links:
    """`gain` is the loss, in its unit, that a unit slope gains in a unit move of each coordinate."""
    (q, m), (r, width), n_x = form.mix.shape, pieces.gradient.shape, form.inner.tensor.shape[1] - 1
    n = gain.size // width
    size = jax.lax.stop_gradient(positive_or(jnp.max(jnp.abs(form.mix)), 1.0))
    slopes = form.inner.tensor[..., :-1] * (size * gain)[None, None]
    slopes = slopes.reshape(m, n_x + 1, n, width).transpose(0, 3, 2, 1).reshape(m * width, n, -1)
    by_slope = jnp.einsum("qm,rz->qrmz", form.mix / size, pieces.gradient).reshape(q, r, m * width)
    b, slopes = -jnp.tensordot(by_slope, slopes[..., -1], 1), slopes[..., :-1]
    if n == 1:
        by_slope, slopes = by_slope @ slopes[:, 0], jnp.eye(n_x)[:, None]
    by_fragility = jnp.outer(form.one, pieces.fragility)[..., None]
    of_fragility = np.broadcast_to(np.eye(n_x + 1)[-1], (1, n, n_x + 1))
    links = jnp.concatenate([jnp.pad(slopes, ((0, 0), (0, 0), (0, 1))), of_fragility])
    copies = pieces.rules.shape[-1] // n
    return _Links(
        jnp.concatenate([by_slope, by_fragility], axis=-1),
        jnp.tile(links, (1, copies, 1)),
        jnp.tile(b, (1, 1, copies)),
    )


def _excess(
    form: DualForm, pieces: Pieces, unit: Units, x: Variables, rows: Rows, slacks: Rows
) -> Excess:
    head = rows[0]
    if form.lift is not None:
        head += form.lift(blocks.each_once(trees.subtract(x.lifted, slacks[1:])))
    shortfall = -blocks.once(form.least(head))
    r, _, n = pieces.rules.shape
    of_pieces = shortfall[: r * n].reshape(r, n, head.shape[-1])
    level, slope = pieces.excess(of_pieces, shortfall[r * n :])
    return Excess(level, slope / unit.steep)


def build(form: DualForm, instance: Instance, rule: Rule) -> Blocks:
    points, weights = instance.points, instance.weights
    unit = units(form, instance)
    if form.dear is not None:
        unit = dear_slacks.with_steepness(unit, form.dear, instance)
    pieces = piece_rows.of(instance, rule, unit.distance)
    if form.parts > 1:
        pieces = pieces.repeated(form.parts)
    (r, L, n), C, q, samples = pieces.rules.shape, pieces.is_loss.size, len(form.one), len(points)
    form = form._replace(inner=unit.charted(form.inner), offset=form.offset - unit.level * form.one)
    form = form.on_rows(pieces.part_of_rows(form.parts))
    gain = instance.move_scale * (unit.distance / unit.loss)
    by_link, links, piece_b = _links(form, pieces, gain * pieces.directions)

    is_loss = pieces.is_loss[None, :, None]
    at_samples = jnp.tensordot(form.mix, form.inner.at_samples(points), 1) / unit.loss
    tie_b = is_loss * (-at_samples[:, -1] - form.offset[:, None] / unit.loss)[:, None]
    on_fragility = jnp.outer(form.one, pieces.tie_fragility)[..., None, None]
    on_fragility = jnp.broadcast_to(on_fragility, (q, C, 1, samples))
    on_decision = is_loss[..., None] * at_samples[:, None, :-1]
    tie_shared = jnp.concatenate([on_decision, on_fragility], axis=2)
    on_shared = jnp.append(np.ones(instance.n_x), unit.steep)
    system = functools.partial(
        NestedArrow,
        piece_rules=pieces.rules,
        piece_links=by_link,
        links=links * on_shared[None, None],
        tie_rules=pieces.tie_rules,
        tie_own=-jnp.outer(form.one, jnp.asarray(pieces.is_loss)),
        tie_shared=tie_shared * on_shared[None, None, :, None],
        lift=form.lift,
    )
    height = q if form.lift is None else form.lift.height
    b = stack(jnp.broadcast_to(piece_b[..., None], (q, r, n, samples)), tie_b, height)

    root = jnp.sqrt(jax.lax.stop_gradient(weights))
    stiffness = np.append(np.full(r * n, _PIECE_SCALE), np.where(pieces.is_loss, 1, _PIECE_SCALE))
    scale = jnp.outer(stiffness, root)
    shapes = () if form.lift is None else form.lift.shapes
    tail = tuple(jnp.zeros((*shape, *b.shape[1:])) for shape in shapes)
    tail_scales = tuple(jnp.broadcast_to(scale, v.shape) for v in tail)
    gram = jnp.einsum("rqp,rqb->pb", by_link, by_link)
    norms = _PIECE_SCALE**2 * jnp.einsum("png,pb,bng->g", links, gram, links)
    columns = Variables(
        norms + jnp.sum(tie_shared**2 @ weights, axis=(0, 1)),
        1 / root[None],
        jnp.broadcast_to(1 / (_PIECE_SCALE * root), (q, L, n, samples)),
        tuple(1 / v for v in tail_scales),
    )
    cones = (form.cone, *(() if form.lift is None else form.lift.tail()))
    row_scales = (jnp.broadcast_to(scale[None], b.shape), *tail_scales)
    if form.dear is not None:
        row_scales, columns = dear_slacks.rescaled(
            row_scales, columns, pieces, form.dear, unit.steep
        )
    excess = functools.partial(_excess, form, pieces, unit)
    return Blocks(
        system, (b, *tail), cones, row_scales, jnp.ones(1), columns, unit, excess, weights
    )
