"""The fragility of a given decision, from each sample's worst cases."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxrs.runtime.compiled import stored
from jaxrs.runtime.status import Status
from jaxrs.satisficing.biaffine import with_one
from jaxrs.satisficing.exact import worst_cases
from jaxrs.satisficing.lowering.instance import Instance
from jaxrs.satisficing.lowering.records import Euclidean
from jaxrs_kernels import loops
from jaxrs_kernels.blocks import positive_or

# An infinite side stands this many typical moves away: far enough to show the loss's last slope.
_FAR = 1e10
_TARGET_SLACK = 1e-7  # a solver's decision meets its target only to the solver's tolerance
_JUST_BELOW = 1 - 1e-11  # the root, where the worst case is the one whose ratio is k
_GRID, _HALVINGS = np.array([0.0, -0.5, 0.5]), 40


class Fragility(NamedTuple):
    k: Array
    points: Float[Array, "samples n_z"]  # the worst for each sample
    status: Array
    iterations: Array


@stored
def of(instance: Instance, x: Array) -> Fragility:
    """At the instance's target, for the largest loss of its arguments."""
    function, loss = instance.evaluation.argument, instance.evaluation.loss
    points, weights, tau = instance.points, instance.weights, instance.question.parameter
    coefficients = function.at_decision(x)
    # Each argument is tried both rising and falling.
    signs = np.repeat([1.0, -1.0], function.outputs)
    arguments = jnp.tile(with_one(points) @ coefficients.T, (1, 2))
    slopes = signs[:, None] * jnp.tile(coefficients[:, :-1] * instance.scale[None], (2, 1))
    steepness = jnp.abs(slopes)
    rooms = worst_cases.rooms_along(slopes, instance.rooms.mT)
    endless = jnp.isinf(rooms)
    far = _FAR * instance.distance(jnp.sum(slopes**2, axis=0))
    if isinstance(instance.penalty, Euclidean):  # far along the slope, its worst direction
        fixed = jax.lax.stop_gradient(steepness)
        far *= (fixed / positive_or(jnp.max(fixed, axis=1, keepdims=True), 1.0))[..., None]
    tries = arguments.T, jnp.asarray(signs), slopes, jnp.where(endless, far, rooms)

    def worst(k: Array) -> worst_cases.Worst:
        return worst_cases.candidates(loss, instance.penalty, *tries, k).worst(k)

    at_samples = jnp.max(loss(arguments), axis=1)
    nominal = weights @ at_samples
    target = jnp.maximum(tau, nominal)
    root, count, _ = worst_cases.fragility(worst, weights, target, jnp.zeros_like(tau))
    last = worst(root * _JUST_BELOW)
    k = jnp.maximum(worst_cases.ratio(last, weights, target), 0.0)

    rises, falls = jnp.any(endless.reshape(2, -1), axis=1)
    depth = loss.perspective_depth(jnp.where(falls, -jnp.inf, 0.0), jnp.where(rises, jnp.inf, 0.0))
    usual = jnp.max(jnp.abs(loss.jet(arguments)[1])) * jnp.max(steepness)
    growing = jnp.isinf(depth) & (k > _FAR**0.5 * usual)
    missed = nominal > tau + _TARGET_SLACK * (weights @ jnp.abs(at_samples))
    infeasible = missed | growing | ~jnp.isfinite(weights @ last.loss)
    valid = instance.is_sound() & jnp.all(jnp.isfinite(x))
    status = jnp.select(
        [~valid, infeasible, count >= worst_cases.MOST_STEPS],
        [int(Status.INVALID_INPUT), int(Status.INFEASIBLE), int(Status.MAX_ITER)],
        int(Status.SOLVED),
    )
    k = jnp.where(valid, jnp.where(infeasible, jnp.inf, k), jnp.nan)
    moved = points + last.moves.T * instance.scale[None]
    return Fragility(k, jnp.where(valid & ~infeasible, moved, jnp.nan), status, count)


@stored
def at_best(instance: Instance, x: Array, direction: Array) -> Fragility:
    """The least along a line through a decision that meets the target, if any on it does.

    The fragility is convex there, so a grid that closes in on its best point finds it.
    """

    def close_in(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        x, width = state
        tried = x[None] + (width * _GRID)[:, None] * direction[None]
        return tried[jnp.argmin(jax.lax.map(lambda x: of(instance, x).k, tried))], width / 2

    # Beyond this, a step costs more than all the samples' losses and the target differ by.
    function, tau = instance.evaluation.argument, instance.question.parameter
    values = with_one(instance.points) @ function.at_decision(x).T
    slopes = jnp.abs(function.tensor[:, :-1, -1] @ direction)
    width = (jnp.ptp(values) + jnp.abs(tau - values.min())) / jnp.min(positive_or(slopes, jnp.inf))
    start = jax.lax.stop_gradient((x, width))
    best = jax.lax.stop_gradient(loops.fori_loop(0, _HALVINGS, close_in, start)[0])
    return of(instance, x + (best - start[0]))
