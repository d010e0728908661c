"""An estimate of a quadratic evaluation's solution, at which its units are taken.

Let the loss at a sample that moves by `ξ` be `‖a + Aξ‖² + b·ξ + c`, with a mean of `m` at `ξ = 0`. On all
of space the worst move is about `g / (k - ‖A‖²)`, where `g = Aᵀa + b/2`. For the mean `G` of `‖g‖²`,

    k = ‖A‖² + G / (τ - m)     at a target,
    k = ‖A‖² + √G / r          at a radius, where the worst mean loss is  m + 2r√G + r²‖A‖².

These are minimised along the ridge path, the minimisers of `m + λ‖A‖²`, with no regard for the decisions'
inequalities. For a regression that path holds the solution. Its end at `λ = 0` would not do: a narrow
column has a huge coefficient there, and in units of that `k` the true one is lost in rounding.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxrs.conic.cones.layout import Layout
from jaxrs.satisficing import axes
from jaxrs.satisficing.biaffine import Biaffine, with_one
from jaxrs.satisficing.lowering.instance import Instance
from jaxrs.satisficing.question import Adversary
from jaxrs_kernels import lapack
from jaxrs_kernels.blocks import positive_or

_PATH = np.append(0.0, np.logspace(-4, 28, 97))  # λ, over that which halves the steepest slope


class Estimate(NamedTuple):
    x: Float[Array, " n_x"]
    curvature: Array  # ‖A‖²
    k: Array  # not finite if no `x` meets the target, or the radius is zero


def _least_squares(
    measure: Float[Array, "rows n_x+1"], instance: Instance
) -> tuple[Float[Array, " n_x"], Float[Array, "n_x axes"]]:
    """The least `‖measure (x, 1)‖²` on the decisions' equalities, and axes in which it rises by `‖v‖²`."""
    A, b, cones = instance.decisions.rows
    equal, centre = np.flatnonzero(Layout(cones).plan.equality), instance.centre()
    units = jnp.diag(1 / positive_or(jnp.linalg.norm(measure[:, :-1], axis=0), 1.0))
    mend = units @ lapack.pinv(A[equal] @ units)
    start, along = centre + mend @ (b - A @ centre)[equal], units - mend @ A[equal] @ units
    left, values, right = lapack.svd(measure[:, :-1] @ along)
    basis = along @ right.T / jnp.where(values > axes.RANK, values, jnp.inf)[None]
    return start - basis @ (measure @ with_one(start) @ left), basis


def estimate(residual: Biaffine, linear: Biaffine, instance: Instance) -> Estimate:
    """For the loss `‖residual‖² + linear`. The arguments must have no derivative."""
    question, weights, points = instance.question, instance.weights, with_one(instance.points)
    radius = question.parameter ** (0.5 if question.adversary is Adversary.LIMITED else 1)
    # Mean squares over the samples are sums of squares over the rows of this root.
    mean, root = weights @ points, lapack.triangle_r(jnp.sqrt(weights)[:, None] * points)

    def judged(x: Array) -> tuple[Array, Estimate]:
        rows, plain = residual.at_decision(x), linear.at_decision(x)[0]
        a, A = root @ rows.T, rows[:, :-1] * instance.scale[None]
        g = a @ A + jnp.outer(root[:, -1], plain[:-1] * instance.scale / 2)
        m, G, curvature = jnp.sum(a**2) + plain @ mean, jnp.sum(g**2), jnp.sum(A**2)
        at_target = jnp.where(m < question.parameter, G / (question.parameter - m), jnp.inf)
        k = curvature + jnp.where(question.satisficing, at_target, jnp.sqrt(G) / radius)
        worst = m + 2 * radius * jnp.sqrt(G) + radius**2 * curvature
        return jnp.where(question.satisficing, k, worst), Estimate(x, curvature, k)

    # In these axes `m` is `‖v‖²` and a constant, so one SVD gives the whole path.
    fit, basis = _least_squares(jnp.vstack((residual.tensor @ root.T).mT), instance)
    fit -= basis @ (linear.tensor[0, :-1] @ mean @ basis) / 2
    slopes = jnp.vstack((residual.tensor[..., :-1] * instance.scale[None, None]).mT)
    left, values, right = lapack.svd(slopes[:, :-1] @ basis)
    ridges = jnp.asarray(_PATH, values.dtype) / positive_or(jnp.max(values, initial=0.0), 1.0) ** 2
    shrunk = jnp.outer(ridges, values * (slopes @ with_one(fit) @ left))
    path = fit[None] - shrunk / (1 + jnp.outer(ridges, values**2)) @ right @ basis.T
    scores, found = jax.vmap(judged)(path)
    return jax.tree.map(lambda v: v[jnp.argmin(jnp.nan_to_num(scores, nan=jnp.inf))], found)
