"""The exact semidefinite form of a quadratic evaluation under a squared Euclidean penalty.

At a sample that lies at `e` from the centre of a ball of radius `R`, let the evaluation be
`‖a + Aζ‖² + b·ζ + c`. By the S-lemma it is at most `υ + k‖ζ‖²` on the ball exactly when

    [ I    a                       A          ]
    [ aᵀ   υ - c - λ(R² - ‖e‖²)    (λe - b/2)ᵀ ]  is positive semidefinite for some λ >= 0.
    [ Aᵀ   λe - b/2                (k + λ) I  ]
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxrs.conic.cones.specs import PSD, SOC, Cone, Nonneg
from jaxrs.satisficing import dense_blocks
from jaxrs.satisficing.assembly import Blocks, Goal, Units, distance_unit
from jaxrs.satisficing.biaffine import with_one
from jaxrs.satisficing.evaluations import QuadraticForm
from jaxrs.satisficing.model import Model
from jaxrs.satisficing.sets import Ball
from jaxrs_kernels import symmetric
from jaxrs_kernels.blocks import positive_or

# An exact fit says nothing of the loss at a loose target, so the unit shrinks no further than this.
_LEAST_SHARE = 1e-3


def _matrix(first: Array, a: Array, A: Array, corner: Array, border: Array, last: Array) -> Array:
    return symmetric.pack(
        jnp.block(
            [
                [first * jnp.eye(a.size), a[:, None], A],
                [a[None], corner[None, None], border[None]],
                [A.T, border[:, None], last * jnp.eye(border.size)],
            ]
        )
    )


def _closest_fit(model: Model, form: QuadraticForm) -> Array:
    """The least-squares decision, clipped to the decisions' bounds."""
    coefficients = form.residual.at_samples(model.samples)
    gram = jnp.einsum("mxs,mys->xy", coefficients, coefficients)
    normal = gram[:-1, :-1] + jnp.diag(positive_or(1e-12 * jnp.diag(gram)[:-1], 1.0))
    return jnp.clip(jnp.linalg.solve(normal, -gram[:-1, -1]), *model.decisions._bounds(model.n_x))


def _units(model: Model, form: QuadraticForm) -> Units:
    """Typical sizes near the optimum, where a good fit makes both the loss and the moves small."""
    centre, distance = model.decisions._centre(model.n_x), distance_unit(model)
    slope = jnp.sum(form.residual.at_decision(centre)[:, :-1] ** 2) / model.samples.shape[1]
    size = positive_or(jnp.mean(jnp.abs(model.losses(centre))) + distance**2 * slope, 1.0)
    share = jnp.mean(jnp.abs(model.losses(_closest_fit(model, form)))) / size
    share = jnp.clip(share, _LEAST_SHARE, 1.0)
    return Units(size * share, distance * jnp.sqrt(share))


def build(model: Model, goal: Goal, parameter: Array) -> Blocks:
    form, support = model.evaluation, model.support
    assert isinstance(form, QuadraticForm)
    units = _units(*jax.lax.stop_gradient((model, form)))
    moving = 0 if goal is Goal.EMPIRICAL else model.samples.shape[1]
    ball = support if isinstance(support, Ball) and moving else None
    # With one residual and no `b`, directions across `e` matter only through a norm. The matrix
    # then shrinks to order three, beside a second-order cone.
    compact = form.residual.outputs == 1 and form.linear is None and moving > 1
    wanted = {
        "bound": True,
        "ball": ball is not None,
        "own k": goal is Goal.WORST_CASE,
        "across": compact,
    }
    names = [name for name, present in wanted.items() if present]
    signed = [i for i, name in enumerate(names) if name in ("ball", "own k")]

    def slack(own: Array, x: Array, k: Array, sample: Array) -> Array:
        value = dict(zip(names, own, strict=True))
        residual = form.residual.at_decision(x) / jnp.sqrt(units.loss)
        a, A = residual @ with_one(sample), residual[:, :moving] * units.distance
        corner, border, last = value["bound"], jnp.zeros(moving), value.get("own k", k)
        offset = jnp.zeros(moving)
        if form.linear is not None:
            linear = form.linear.at_decision(x)[0] / units.loss
            corner -= linear @ with_one(sample)
            border -= linear[:moving] * units.distance / 2
        signs = own[jnp.array(signed, int)]
        if ball is not None:
            # A negative λ would earn R² times itself, so its row is weighed by as much.
            weight = 1 + (jax.lax.stop_gradient(ball.radius) / units.distance) ** 2
            signs = signs.at[0].multiply(weight)
            offset = (sample - ball.center) / units.distance
            corner -= value["ball"] * ((ball.radius / units.distance) ** 2 - offset @ offset)
            border, last = border + value["ball"] * offset, last + value["ball"]
        if not compact:
            return jnp.concatenate([signs, _matrix(jnp.ones(()), a, A, corner, border, last)])
        axis = offset / jnp.sqrt(positive_or(offset @ offset, 1.0))
        along, across = A @ axis, value["across"]
        small = _matrix(1 - across, a, along[None], corner, (border @ axis)[None], last)
        ends = jnp.stack([across + last, across - last])
        return jnp.concatenate([signs, small, ends, 2 * (A[0] - along[0] * axis)])

    cones: list[Cone] = [Nonneg(len(signed))]
    cones += [PSD(3), SOC(moving + 2)] if compact else [PSD(form.residual.outputs + 1 + moving)]
    costs = {"bound": 1.0, "own k": parameter / units.distance**2}
    own_cost = jnp.array([costs.get(name, 0.0) for name in names])
    return dense_blocks.build(model, slack, cones, own_cost, units)
