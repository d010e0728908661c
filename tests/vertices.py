"""The exact problem in CVXPY, with every vertex of every sample written out.

It shares nothing with the package's search for worst cases. A budgeted norm is linear between the
planes where two moves tie, so a worst move gives each coordinate zero, its own room, or another's.
"""

import itertools

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

from jaxrs import losses

SETTINGS = {"solver": "CLARABEL", "max_step_fraction": 0.9}
# Each loss for jaxrs, and for CVXPY.
LOSSES = {
    "linear": (losses.Exponential(0.0), lambda w: w),
    "exponential": (losses.Exponential(2.0), lambda w: (cp.exp(2 * w) - 1) / 2),
    "quadratic": (losses.Quadratic(), cp.square),
    "hinge": (losses.SquaredHinge(), lambda w: cp.square(cp.pos(w))),
    "huber": (losses.Huber(0.4), lambda w: cp.huber(w, 0.4) / 2),
    "logexp": (losses.LogExp(), cp.logistic),
    "custom": (losses.Custom(lambda w: jnp.exp(w) + w**2), lambda w: cp.exp(w) + cp.square(w)),
}


def norm(moves, gamma):
    return -np.sort(-np.abs(moves)) @ np.clip(gamma - np.arange(moves.shape[-1]), 0, 1)


def scenarios(sample, lo, hi, gamma, scale=1.0):
    """The points that a sample can move to at worst, and the cost of each move."""
    scale = np.broadcast_to(scale, sample.shape)
    up, down = (
        np.where(scale > 0, room, 0) / np.where(scale > 0, scale, 1)
        for room in (hi - sample, sample - lo)
    )
    found = []
    for ways in itertools.product([1, -1], repeat=sample.size):
        rooms = np.where(np.array(ways) > 0, up, down)
        for level, whole in itertools.product(
            [0, *rooms], itertools.product([0, 1], repeat=sample.size)
        ):
            found.append(ways * np.where(whole, rooms, np.minimum(rooms, level)))
    moves = np.unique(found, axis=0)
    return sample + moves * scale, norm(moves, gamma)


def optimum(
    loss,
    argument,
    x,
    limits,
    samples,
    lo,
    hi,
    gamma,
    *,
    tau=None,
    radius=None,
    weights=None,
    scale=1.0,
):
    """The least `k` at `tau`, the robust value at `radius`, or else Z0.

    `argument(points)` is the loss's argument at each of some points, as an expression in `x`.
    """
    weights = np.ones(len(samples)) if weights is None else weights
    weights = weights / weights.sum()
    if tau is None and radius is None:
        return cp.Problem(cp.Minimize(weights @ loss(argument(samples))), limits).solve(**SETTINGS)
    k, bounds, rows = cp.Variable(nonneg=True), cp.Variable(len(samples)), list(limits)
    for sample, bound in zip(samples, bounds, strict=True):
        points, costs = scenarios(sample, lo, hi, gamma, scale)
        rows.append(loss(argument(points)) - k * costs <= bound)
    if tau is None:
        return cp.Problem(cp.Minimize(weights @ bounds + radius * k), rows).solve(**SETTINGS)
    return cp.Problem(cp.Minimize(k), [*rows, weights @ bounds <= tau]).solve(**SETTINGS)
