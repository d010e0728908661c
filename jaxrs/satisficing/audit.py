"""The exact fragility of a given decision, with no affine rule in between."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrs.runtime import checks
from jaxrs.runtime.compiled import stored
from jaxrs.runtime.results import Result
from jaxrs.runtime.status import Status
from jaxrs.satisficing import question
from jaxrs.satisficing.biaffine import with_one
from jaxrs.satisficing.exact import worst_cases
from jaxrs.satisficing.model import Model
from jaxrs.satisficing.penalties import L2
from jaxrs_kernels.blocks import positive_or

# An infinite side stands this many typical moves away: far enough to show the loss's last slope.
_FAR = 1e10
# A solver's decision meets its target only to the solver's tolerance.
_TARGET_SLACK = 1e-7


class Audit(Result):
    """The exact fragility of a decision.

    Attributes:
        k: The least fragility at which it meets the target; infinite if none does.
        scenarios: The worst `z` for each sample, at that fragility.
        status: A `Status`, as an integer.
        iterations: The steps of the search for `k`.
    """

    k: Array
    scenarios: Array
    status: Array
    iterations: Array


def audit(model: Model, x: ArrayLike, tau: ArrayLike) -> Audit:
    """The least `k` at which a decision meets a target, on the loss itself.

    Args:
        model: A `MaxAffine`, or a `Composite` with a scalar loss, on a box or all of space, under
            `L1`, `LInf`, `Budgeted` or `L2`.
        x: The decision, which need not lie in the model's decision set.
        tau: The target.

    Returns:
        An `Audit`. If no `k` suffices, as when the mean loss of `x` is above `tau`, `k` is infinite
        and the status is INFEASIBLE.

    Raises:
        ValueError: If the model is of another kind, or `x` or `tau` is not finite.
    """
    if model.evaluation.as_maximum() is None or not model.support.is_box:
        raise ValueError(
            "audit needs a MaxAffine, or a Composite with a scalar loss, on a Box or Reals."
        )
    x, tau = model.as_decision(x), checks.as_float(tau, "tau", 0)
    checks.require_finite(x, "x")
    checks.require_finite(tau, "tau")
    return _audit(model, x, tau)


@stored
def _audit(model: Model, x: Array, tau: Array) -> Audit:
    situation, maximum = model.situation(question.satisfice(tau)), model.evaluation.as_maximum()
    assert maximum is not None
    (function, loss), points, weights = maximum, situation.points, situation.weights
    coefficients = function.at_decision(model.variables(x))
    # Each argument is tried both rising and falling.
    signs = np.repeat([1.0, -1.0], function.outputs)
    arguments = jnp.tile(with_one(points) @ coefficients.T, (1, 2))
    slopes = signs[:, None] * jnp.tile(coefficients[:, :-1] * situation.scale[None], (2, 1))
    steepness = jnp.abs(slopes)
    rooms = worst_cases.rooms_along(slopes, situation.rooms.mT)
    endless = jnp.isinf(rooms)
    far = _FAR * situation.distance(jnp.sum(slopes**2, axis=0))
    if isinstance(model.penalty, L2):  # far along the slope itself, which is its worst direction
        fixed = jax.lax.stop_gradient(steepness)
        far *= (fixed / positive_or(jnp.max(fixed, axis=1, keepdims=True), 1.0))[..., None]
    tries = arguments.T, jnp.asarray(signs), slopes, jnp.where(endless, far, rooms)

    def worst(k: Array) -> worst_cases.Worst:
        return worst_cases.candidates(loss, model.penalty, *tries, k).worst(k)

    at_samples = jnp.max(loss(arguments), axis=1)
    nominal = weights @ at_samples
    target = jnp.maximum(tau, nominal)
    settled, count, _ = worst_cases.fragility(worst, weights, target, jnp.zeros_like(tau))
    # Just below the root, the worst case is the one whose ratio is k.
    last = worst(settled * (1 - 1e-11))
    k = jnp.maximum(worst_cases.ratio(last, weights, target), 0.0)

    rises, falls = jnp.any(endless.reshape(2, -1), axis=1)
    depth = loss.perspective_depth(jnp.where(falls, -jnp.inf, 0.0), jnp.where(rises, jnp.inf, 0.0))
    usual = jnp.max(jnp.abs(loss.jet(arguments)[1])) * jnp.max(steepness)
    growing = jnp.isinf(depth) & (k > _FAR**0.5 * usual)
    missed = nominal > tau + _TARGET_SLACK * (weights @ jnp.abs(at_samples))
    infeasible = missed | growing | ~jnp.isfinite(weights @ last.loss)
    valid = model.valid() & jnp.all(jnp.isfinite(x)) & jnp.isfinite(tau)
    status = jnp.select(
        [~valid, infeasible, count >= worst_cases.MOST_STEPS],
        [int(Status.INVALID_INPUT), int(Status.INFEASIBLE), int(Status.MAX_ITER)],
        int(Status.SOLVED),
    )
    k = jnp.where(valid, jnp.where(infeasible, jnp.inf, k), jnp.nan)
    moved = model.as_samples(points + last.moves.T * situation.scale[None])
    # A sample of no weight stays where it is.
    moved = jnp.where(jnp.asarray(model.weights())[:, None] > 0, moved, model.samples)
    return Audit(k, jnp.where(valid & ~infeasible, moved, jnp.nan), status, count)
