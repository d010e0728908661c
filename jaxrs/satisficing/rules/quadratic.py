"""The exact semidefinite form of a quadratic evaluation under a squared Euclidean penalty.

At a sample that lies at `e` from the centre of a ball of radius `R`, let the evaluation be
`‖a + Aξ‖² + b·ξ + c`, where the sample moves by `Sξ` for the diagonal `S` of the penalty's scale. By
the S-lemma it is at most `υ + k‖ξ‖²` on the ball exactly when

    [ I    a                       A           ]
    [ aᵀ   υ - c - λ(R² - ‖e‖²)    (λSe - b/2)ᵀ ]  is positive semidefinite for some λ >= 0.
    [ Aᵀ   λSe - b/2               kI + λS²    ]

The paper states this for a ball centred on the sample. Schur complements give the least such `υ` in
closed form, which is how the guarantee is checked.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxrs.conic.cones.specs import PSD, SOC, Cone, Nonneg
from jaxrs.satisficing.biaffine import Biaffine, with_one
from jaxrs.satisficing.lowering.instance import Instance, Units
from jaxrs.satisficing.question import Adversary
from jaxrs.satisficing.rules import dense_blocks, ridge_path
from jaxrs.satisficing.rules import units as unit_of
from jaxrs.satisficing.rules.assembly import Blocks
from jaxrs_kernels import lapack, symmetric
from jaxrs_kernels.blocks import positive_or

# The Schur complement is taken at a `k` that is larger by this share, so that it exists.
_CLEARANCE = 1e-7
_NEARLY_SINGULAR = 1e-3  # of `k`: only a least eigenvalue below this needs that clearance


def _matrix(
    first: Array | float, a: Array, A: Array, corner: Array, border: Array, last: Array
) -> Array:
    rows = [
        [first * jnp.eye(a.size), a[:, None], A],
        [a[None], corner[None, None], border[None]],
        [A.T, border[:, None], last * jnp.eye(border.size)],
    ]
    return symmetric.pack(jnp.block(rows))


def _scaled(residual: Biaffine, linear: Biaffine, instance: Instance) -> tuple[Units, Array]:
    """The units at an estimate of the solution, with a distance that brings its `k` to one; and the
    headroom `‖A‖² / k`, which is tiny near `Z0` and at a small radius."""
    x, curvature, k = ridge_path.estimate(residual, linear, instance)
    origin = instance.centre(jnp.clip(x, *instance.decisions.bounds))
    moved = instance._replace(origin=origin)
    units = unit_of.of(linear, moved, jnp.ones((1, 1)), squared=residual)[0]
    k = positive_or(jnp.where(jnp.isfinite(k), k, curvature), units.loss / units.distance**2)
    return units._replace(distance=jnp.sqrt(units.loss / k)), positive_or(curvature / k, 1.0)


def _least_corner(matrix: Array, outputs: int, k: Array) -> tuple[Array, Array]:
    """How far the corner of the module's matrix falls short, once `k` has risen, and that rise."""
    a, A = matrix[:outputs, outputs], matrix[:outputs, outputs + 1 :]
    corner, rest = matrix[outputs, outputs], matrix[outputs + 1 :]
    if not A.size:
        return a @ a - corner, jnp.zeros_like(corner)
    values, vectors = lapack.eigh(rest[:, outputs + 1 :] - A.T @ A)
    singular = values[0] < jnp.abs(k) * _NEARLY_SINGULAR
    rise = jnp.maximum(-values[0], 0.0) + _CLEARANCE * jnp.abs(k) * singular
    coupling = (rest[:, outputs] - a @ A) @ vectors
    gain = jnp.where(coupling == 0, 0.0, coupling**2 / jnp.maximum(values + rise, 0.0))
    return a @ a + jnp.sum(gain) - corner, rise


def build(residual: Biaffine, linear: Biaffine | None, instance: Instance) -> Blocks:
    support, question = instance.support, instance.question
    plain = linear or Biaffine(jnp.zeros_like(residual.tensor[:1]))
    units, headroom = _scaled(*jax.lax.stop_gradient((residual, plain, instance)))
    moving = 0 if question.adversary is Adversary.ABSENT else instance.points.shape[1]
    scale = instance.move_scale[:moving]
    ball = support.ball if moving else None
    # With one residual and no `b`, directions across `e` matter only through a norm. The matrix
    # then shrinks to order three, beside a second-order cone.
    round_ = ball is None or not instance.penalty.scaled
    compact = residual.outputs == 1 and linear is None and moving > 1 and round_
    wanted = {
        "bound": True,
        "ball": ball is not None,
        "own k": question.adversary is Adversary.LIMITED,
        "across": compact,
    }
    names = [name for name, present in wanted.items() if present]
    signed = [i for i, name in enumerate(names) if name in ("ball", "own k")]
    radius = question.parameter / units.distance**2

    def offset_and_room(sample: Array) -> tuple[Array, Array]:
        """`Se` and `R² - ‖e‖²`."""
        if ball is None:
            return jnp.zeros(moving), jnp.zeros(())
        offset = (sample - ball[0]) / units.distance
        room = (ball[1] / units.distance) ** 2 - offset @ offset
        return scale * offset, jnp.where(question.moving, room, 0.0)

    # A negative λ would earn R² times itself, so its row is weighed by as much.
    weight = 1.0 if ball is None else 1 + (jax.lax.stop_gradient(ball[1]) / units.distance) ** 2

    def slack(own: Array, x: Array, k: Array, sample: Array) -> Array:
        value = dict(zip(names, own, strict=True))
        rows = residual.at_decision(x) / jnp.sqrt(units.loss)
        a, A = rows @ with_one(sample), rows[:, :moving] * scale[None] * units.distance
        (offset, room), multiplier = offset_and_room(sample), value.get("ball", 0.0)
        corner, border, last = (
            value["bound"] - multiplier * room,
            multiplier * offset,
            value.get("own k", k),
        )
        if linear is not None:
            slopes = linear.at_decision(x)[0] / units.loss
            corner -= slopes @ with_one(sample)
            border -= slopes[:moving] * scale * units.distance / 2
        signs = own[jnp.array(signed, int)]
        signs = signs if ball is None else signs.at[0].multiply(weight)
        if not compact:
            matrix = _matrix(
                jnp.ones(()), a, A, corner, border, (last + multiplier * scale**2)[None]
            )
            return jnp.concatenate([signs, matrix])
        last += multiplier * question.moving
        axis = offset / jnp.sqrt(positive_or(offset @ offset, 1.0))
        along, across = A @ axis, value["across"]
        small = _matrix(1 - across, a, along[None], corner, (border @ axis)[None], last)
        # The cone is `across · last >= ‖A‖²`, and its two factors are brought to one size.
        first, second = across / jnp.sqrt(headroom), last * jnp.sqrt(headroom)
        ends = jnp.stack([first + second, first - second])
        return jnp.concatenate([signs, small, ends, 2 * (A[0] - along[0] * axis)])

    def shortfall(own: Array, k: Array, rows: Array, sample: Array) -> tuple[Array, Array]:
        value, rows = dict(zip(names, own, strict=True)), rows[len(signed) :]
        k, outputs = value.get("own k", k), residual.outputs
        matrix = symmetric.unpack(rows[:6] if compact else rows)
        offset, room = offset_and_room(sample)
        if compact:  # one more coordinate stands for all the directions across `e`
            across = jnp.linalg.norm(rows[8:]) / 2
            matrix = jnp.pad(matrix, (0, 1)).at[3, 3].set(matrix[2, 2])
            matrix = matrix.at[0, 3].set(across).at[3, 0].set(across)
            offset, squares = jnp.array([jnp.linalg.norm(offset), 0.0]), jnp.ones(2)
        else:
            squares = scale**2
        lack = jnp.maximum(-value.get("ball", 0.0), 0.0)
        raised = _matrix(
            0.0, jnp.zeros(outputs), jnp.zeros((outputs, offset.size)), -room, offset, squares[None]
        )
        level, rise = _least_corner(matrix + lack * symmetric.unpack(raised), outputs, k)
        if "own k" not in value:
            return level, rise
        return level + radius * jnp.maximum(rise, -k), jnp.zeros_like(rise)

    cones: list[Cone] = [Nonneg(len(signed))]
    cones += [PSD(3), SOC(moving + 2)] if compact else [PSD(residual.outputs + 1 + moving)]
    own_cost = jnp.array([{"bound": 1.0, "own k": radius}.get(name, 0.0) for name in names])
    return dense_blocks.build(instance, instance.points, slack, shortfall, cones, own_cost, units)
