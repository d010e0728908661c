"""The exact form of a sum of maxima under `L1` on a box.

Each coordinate of a piece with the slope `g` stays, or goes to a side. So with the sample's rooms `up`
and `down`, the piece's worst case is

    value + up · u + down · d,      u >= max(g - k, 0),      d >= max(-g - k, 0).

The variables `u` and `d` are shared by all samples. A room is affine in the sample, and so the whole row is.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.conic.cones.orthant import Orthant
from jaxrs.conic.cones.specs import Nonneg
from jaxrs.conic.scalings import Rows
from jaxrs.conic.systems.arrow import Variables
from jaxrs.conic.systems.piecewise import PiecewiseArrow, on_features
from jaxrs.satisficing.biaffine import Biaffine, with_one
from jaxrs.satisficing.lowering.instance import Instance, Units
from jaxrs.satisficing.lowering.records import Constraints, SumOfMaxima
from jaxrs.satisficing.question import Adversary
from jaxrs.satisficing.rules import units as unit_of
from jaxrs.satisficing.rules.assembly import Blocks, Excess
from jaxrs_kernels import blocks
from jaxrs_kernels.blocks import positive_or


def _units(tensor: Array, instance: Instance) -> tuple[Units, Array]:
    """The units, and each part's loss at the origin and the mean sample."""
    pieces, parts = tensor.shape[:2]
    rows, mean = Biaffine(tensor.reshape(-1, *tensor.shape[2:])), instance.weights @ instance.points
    levels = jnp.max(rows(instance.centre(), mean).reshape(pieces, parts), axis=0)
    own = jnp.tile(jnp.eye(parts), (pieces, 1))
    units = unit_of.of(rows, instance, own, level=lambda _: jnp.sum(levels))[0]
    return units, jax.lax.stop_gradient(levels)


def build(evaluation: SumOfMaxima, instance: Instance) -> Blocks:
    """The shared variables are the decision, then `u` and `d` for each slope, and then `k`."""
    pieces, parts = evaluation.tensor.shape[:2]
    picks = evaluation.coordinates
    weights = instance.weights
    units, levels = _units(evaluation.tensor, instance)
    charted = units.charted(Biaffine(evaluation.tensor.reshape(-1, *evaluation.tensor.shape[2:])))
    tensor = charted.tensor.reshape(evaluation.tensor.shape)

    # The features are a one, after each of the part's coordinates less its mean.
    mean = weights @ instance.points
    features = with_one((instance.points - mean[None]) @ picks.mT).mT
    slopes = jnp.einsum("jpvz,pwz->jpwv", tensor[..., :-1], picks) / units.loss
    value = (tensor @ with_one(mean)).at[..., -1].add(-levels[None]) / units.loss
    on_decision = jnp.concatenate([slopes, value[:, :, None]], axis=2)

    sides = 0 if instance.question.adversary is Adversary.ABSENT else 2
    signs, rooms = (part[:sides] for part in instance.box_sides(units.distance))
    per_unit = instance.question.moving / positive_or(instance.scale, jnp.inf) / units.distance
    rates, mean_rooms, nearness = (
        jnp.einsum("pwz,hz->hpw", picks, v)
        for v in (-signs * per_unit[None], rooms @ weights, jnp.abs(signs))
    )
    width, count = picks.shape[1], sides * slopes[..., 0].size
    each = np.eye(count).reshape(sides, pieces, parts, width, count)
    on_coordinates = jnp.sum(rates[:, None, ..., None] * each, axis=0)
    on_one = jnp.sum(mean_rooms[:, None, ..., None] * each, axis=(0, 3))
    on_excess = jnp.concatenate([on_coordinates, on_one[:, :, None]], axis=2)
    # Each part's bound is that of a sample with one share in so many of the weight.
    coefficients = parts * jnp.concatenate(
        [on_decision[..., :-1], on_excess, jnp.zeros_like(on_decision[..., :1])], axis=-1
    )
    b = -parts * on_features(on_decision[..., -1], features)

    gains = slopes * (picks @ instance.move_scale)[None, ..., None] * units.distance
    gains = jnp.stack([gains, -gains])[:sides].reshape(count, instance.n_x + 1)
    near = jnp.broadcast_to(nearness[:, None], each.shape[:-1]).ravel()
    above = jnp.hstack([gains[:, :-1], -jnp.diag(near), -jnp.ones((count, 1))])
    signed = -np.eye(above.shape[1])[instance.n_x : -1]
    further = Constraints(
        jnp.vstack([above, signed]), jnp.append(-gains[:, -1], np.zeros(count)), [Nonneg(2 * count)]
    )

    def excess(x: Variables, rows: Rows, _: Rows) -> Excess:
        """A negative `u` or `d` is raised to zero. What a slope then lacks is added to `k`."""
        lack = signed.T @ -jnp.maximum(signed @ x.shared, 0.0)
        level = blocks.fold(jnp.maximum, on_features(coefficients @ lack, features) - rows[0])
        return Excess(level.ravel(), above @ (x.shared + lack) + gains[:, -1])

    shares = jnp.tile(weights, parts) / parts
    root = jnp.sqrt(jax.lax.stop_gradient(shares)).reshape(parts, -1)
    moments = jnp.einsum("pfs,pgs->pfg", features * (root**2)[:, None], features)
    squares = jnp.einsum("jpfv,pfg,jpgv->v", coefficients, moments, coefficients)
    # No sample's row holds `k`. It gets the unit of the slopes' excesses on the near sides.
    squares = squares.at[-1].set(jnp.max(squares[instance.n_x : -1] * near**2, initial=1.0))
    return Blocks(
        functools.partial(PiecewiseArrow, coefficients=coefficients, features=features),
        (b,),
        (Orthant(jnp.asarray(False)),),
        (jnp.broadcast_to(root, b.shape),),
        jnp.ones(1),
        Variables(squares, 1 / root.reshape(1, -1)),
        units,
        excess,
        shares,
        further,
    )
