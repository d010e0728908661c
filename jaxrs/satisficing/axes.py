"""Axes for the decisions, along each of which a unit step changes a bi-affine function about as much.

Columns that are far from the origin, or nearly collinear, leave a direction of `x` that the function
barely sees. A normal matrix squares that and loses it, so it is found here, by an SVD of the function's
spread and mean over the samples, stacked on the decisions' own rows.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxrs.conic.cones.layout import Layout
from jaxrs.satisficing.biaffine import with_one
from jaxrs.satisficing.lowering.instance import Instance
from jaxrs_kernels import lapack
from jaxrs_kernels.blocks import positive_or

# Beside the samples themselves, their typical moves count this much in what a unit step is. That
# gives a size to directions which collinear columns leave flat.
_MOVES = 1e-3
_EQUALITY_WEIGHT = 1e3  # so that the fit all but meets the equalities
RANK = 1e-13  # a direction that nothing sees by more than this share is left out


class Axes(NamedTuple):
    basis: Float[Array, "n_x n_x"]
    inverse: Float[Array, "n_x n_x"]
    weakest: Array  # how well the least seen direction is seen, where a column alone has one
    # The least-squares decision, or the centre of compact ones, and the function's size there.
    fit: Float[Array, " n_x"]
    size: Array


def _columns(slopes: Array, level: Array, A: Array) -> Array:
    """A unit for each entry of `x`, from the function's slopes, which no origin can change.

    An entry that only shifts the function, such as a fee's, takes its neighbours' unit if that is less.
    """
    seen = 1 / positive_or(jnp.linalg.norm(slopes, axis=(0, 2)), jnp.inf)
    sizes = positive_or(jnp.linalg.norm(A * seen[None], axis=1), jnp.inf)
    shares = jnp.max(jnp.abs(A) / sizes[:, None], axis=0, initial=0.0)
    return positive_or(seen, 1 / positive_or(jnp.maximum(shares, level), 1.0))


def of(tensor: Float[Array, "outputs n_x+1 n_z+1"], instance: Instance) -> Axes:
    """For outputs in one unit. The arguments must have no derivative."""
    weights, n_x = instance.weights, instance.n_x
    mean, centre = weights @ instance.points, instance.centre()
    points, moves = instance.points - mean[None], instance.typical_moves() * instance.scale
    covariance = (points.T * weights[None]) @ points
    spread = jnp.sqrt(jnp.diag(covariance))
    variances = _MOVES**2 * (moves**2 + spread**2)
    # A column of zeros that may move counts like the narrowest other.
    least = jnp.min(positive_or(variances, jnp.inf))
    least = jnp.where(least < jnp.inf, least, _MOVES**2) * (instance.scale > 0)
    variances = positive_or(variances, positive_or(least, jnp.finfo(mean.dtype).tiny ** 0.5))
    # Padded, since XLA's GPU compiler finds no tiling for a product with a slice of the tensor.
    root = jnp.pad(lapack.cholesky(covariance + jnp.diag(variances)), ((0, 1), (0, 0)))
    means = tensor @ with_one(mean)
    measure = jnp.vstack([(tensor @ root).mT.reshape(-1, n_x + 1), means])
    first = measure @ with_one(centre)
    if not n_x:
        return Axes(jnp.eye(0), jnp.eye(0), jnp.ones(()), centre, jnp.linalg.norm(first))

    A, b, cones = instance.decisions.rows
    equal, slopes = Layout(cones).plan.equality, tensor[:, :-1, :-1] * (spread + moves)[None, None]
    columns = _columns(slopes, jnp.linalg.norm(means[:, :-1], axis=0), A)
    sizes = positive_or(jnp.linalg.norm(A * columns[None], axis=1), jnp.inf)
    A, slack = A / sizes[:, None], (b - A @ centre) / sizes
    far = jnp.maximum(slack / positive_or(jnp.linalg.norm(first), jnp.inf), 1.0)
    near = jnp.where(equal, _EQUALITY_WEIGHT, 1 / far)
    stack = jnp.vstack([measure[:, :-1], near[:, None] * A, jnp.zeros((n_x, n_x))])
    lengths = positive_or(jnp.linalg.norm(stack, axis=0), 1.0)
    left, values, right = lapack.svd(stack / lengths[None])
    values = jnp.where(values > RANK * values[0], values, 0.0)
    seen = positive_or(values, jnp.inf)
    basis = right.T / seen[None] / lengths[:, None]
    step = basis @ (jnp.concatenate([-first, near * slack * equal, jnp.zeros(n_x)]) @ left)
    fit = jnp.where(instance.decisions.centred, centre, centre + step)
    lack = jnp.max(A @ (fit - centre) - slack, initial=0.0)
    size = jnp.maximum(jnp.linalg.norm(measure @ with_one(fit)), lack)
    return Axes(basis, values[:, None] * right * lengths[None], jnp.min(seen), fit, size)
