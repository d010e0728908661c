"""The exact fragility of a given decision, with no affine rule in between.

The fragility is the root of a convex, falling function of `k`: the mean over samples of
`max g(x, z) - k p(z - sample)`, less the target. Where `g` is the largest of some convex functions of
one affine argument each, a worst `z` raises or lowers one argument as far as its penalty allows. On a
box, the penalty lists a few candidates for such a move (`Penalty.worst_moves`). Dinkelbach's
iteration, which is Newton's method on that function, then finds the root.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrs import checks
from jaxrs.compiled import stored
from jaxrs.conic.results import Result
from jaxrs.conic.status import Status
from jaxrs.satisficing import question
from jaxrs.satisficing.biaffine import with_one
from jaxrs.satisficing.model import Model
from jaxrs.satisficing.penalties import L2
from jaxrs_kernels import loops
from jaxrs_kernels.blocks import positive_or

# An infinite side stands this many typical moves away: far enough to show the loss's last slope.
_FAR = 1e10
# A solver's decision meets its target only to the solver's tolerance.
_TARGET_SLACK = 1e-7
_MOST_STEPS = 500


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
    coefficients = function.at_decision(x)
    # Each argument is tried both rising and falling.
    signs = np.repeat([1.0, -1.0], function.outputs)
    arguments = jnp.tile(with_one(points) @ coefficients.T, (1, 2))
    slopes = signs[:, None] * jnp.tile(coefficients[:, :-1] * situation.scale[None], (2, 1))
    steepness = jnp.abs(slopes)
    above, below = situation.rooms[:, :, None]
    rooms = jnp.where(slopes[None] > 0, above, below)  # (samples, tries, n_z)
    endless = jnp.isinf(rooms) & (slopes != 0)[None]
    far = _FAR * situation.distance(jnp.sum(slopes**2, axis=0))
    if isinstance(model.penalty, L2):  # far along the slope itself, which is its worst direction
        fixed = jax.lax.stop_gradient(steepness)
        far *= (fixed / positive_or(jnp.max(fixed, axis=1, keepdims=True), 1.0))[None]
    rooms = jnp.where(endless, far, jnp.where(slopes[None] == 0, 0.0, rooms))

    def worst(k: Array) -> tuple[Array, Array, Array]:
        """Each sample's worst loss, its penalty and its move, at a fragility."""

        def along(argument: Array, sign: Array, steep: Array, room: Array) -> tuple[Array, ...]:
            order = jnp.argsort(-steep)
            moves = model.penalty.worst_moves(steep[order], room[order], k)
            values = loss(argument + sign * moves.gain)
            best, place = jnp.argmax(values - k * moves.cost), jnp.argsort(order)
            part = jnp.minimum(room, moves.level[best] * moves.pace[place])
            return values[best], moves.cost[best], jnp.where(place < moves.whole[best], room, part)

        def one(sample: tuple[Array, Array]) -> tuple[Array, Array, Array]:
            values, costs, lengths = jax.vmap(along)(
                sample[0], jnp.asarray(signs), steepness, sample[1]
            )
            best = jnp.argmax(values - k * costs)
            return values[best], costs[best], jnp.sign(slopes[best]) * lengths[best]

        size = max(1, 1_000_000 // (function.outputs * (points.shape[1] + 1) ** 2))
        return jax.lax.map(one, (arguments, rooms), batch_size=size)

    def ratio(values: Array, costs: Array) -> Array:
        cost = weights @ costs
        return jnp.where(cost > 0, (weights @ values - target) / positive_or(cost, 1.0), 0.0)

    at_samples = jnp.max(loss(arguments), axis=1)
    nominal = weights @ at_samples
    target = jnp.maximum(tau, nominal)

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, k, count = state
        return k, jax.lax.stop_gradient(ratio(*worst(k)[:2])), count + 1

    def rising_still(state: tuple[Array, Array, Array]) -> Array:
        return (state[1] > state[0] * (1 + 1e-12)) & (state[2] < _MOST_STEPS)

    zero = jnp.zeros_like(tau)
    settled, _, count = loops.while_loop(rising_still, improve, (zero - 1, zero, jnp.asarray(0)))
    # Just below the root, the worst case is the one whose ratio is k.
    values, costs, moves = worst(settled * (1 - 1e-11))
    k = jnp.maximum(ratio(values, costs), 0.0)

    rises, falls = jnp.any(endless.reshape(len(points), 2, -1), axis=(0, 2))
    depth = loss.perspective_depth(jnp.where(falls, -jnp.inf, 0.0), jnp.where(rises, jnp.inf, 0.0))
    usual = jnp.max(jnp.abs(loss.jet(arguments)[1])) * jnp.max(steepness)
    growing = jnp.isinf(depth) & (k > _FAR**0.5 * usual)
    missed = nominal > tau + _TARGET_SLACK * (weights @ jnp.abs(at_samples))
    infeasible = missed | growing | ~jnp.isfinite(weights @ values)
    valid = model.valid() & jnp.all(jnp.isfinite(x)) & jnp.isfinite(tau)
    status = jnp.select(
        [~valid, infeasible, count >= _MOST_STEPS],
        [int(Status.INVALID_INPUT), int(Status.INFEASIBLE), int(Status.MAX_ITER)],
        int(Status.SOLVED),
    )
    k = jnp.where(valid, jnp.where(infeasible, jnp.inf, k), jnp.nan)
    moved = model.as_samples(points + moves * situation.scale[None])
    # A sample of no weight stays where it is.
    moved = jnp.where(jnp.asarray(model.weights())[:, None] > 0, moved, model.samples)
    return Audit(k, jnp.where(valid & ~infeasible, moved, jnp.nan), status, count)
