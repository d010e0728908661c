"""The exact fragility of a given decision, with no affine rule in between.

For a scalar loss, a box and a budgeted norm, some worst case moves every coordinate in its adverse
direction, either by `min(θ, its room)` or all the way. There `θ` is zero or one of the rooms, and
the coordinates that go all the way are the `j` of steepest slope. So each sample has `(n + 1)²`
candidates for raising the loss's argument, and as many for lowering it.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrs import checks
from jaxrs.conic.results import Result
from jaxrs.conic.status import Status
from jaxrs.satisficing import sets
from jaxrs.satisficing.assembly import distance_unit
from jaxrs.satisficing.evaluations import Composite
from jaxrs.satisficing.model import Model
from jaxrs.satisficing.penalties import Norm
from jaxrs_kernels.blocks import positive_or

# An infinite side stands this many typical moves away: far enough to show the loss's last slope.
_FAR = 1e10
# A solver's decision meets its target only to the solver's tolerance.
_TARGET_SLACK = 1e-7


class Audit(Result):
    """The exact fragility `k` of a decision, and the worst `scenarios`, one for each sample."""

    k: Array
    scenarios: Array
    status: Array
    iterations: Array


def audit(model: Model, x: ArrayLike, tau: ArrayLike) -> Audit:
    """The least `k` at which the decision `x` meets the target `tau`, on the loss itself.

    It needs a `Composite` with a scalar loss, a box or all of space, and `L1`, `LInf` or
    `Budgeted`. If no `k` suffices, as when the mean loss of `x` is above `tau`, `k` is infinite and
    the status is INFEASIBLE. `x` need not lie in the model's decision set.
    """
    evaluation = model.evaluation
    scalar = isinstance(evaluation, Composite) and evaluation.argument.outputs == 1
    if not (scalar and sets.is_box(model.support) and isinstance(model.penalty, Norm)):
        raise ValueError(
            "audit needs a Composite with a scalar loss, a Box or Reals support, and an L1, LInf "
            "or Budgeted penalty."
        )
    x, tau = model._as_decision(x), checks.as_float(tau, "tau", 0)
    checks.require_finite(x, "x")
    checks.require_finite(tau, "tau")
    return _audit(model, x, tau)


def _candidates(steepness: Array, room: Array, gamma: Array) -> tuple[Array, Array]:
    """The change in the argument, and the penalty, for each `θ` and `j`; steepest slopes first."""
    theta = jnp.append(0.0, room)[:, None]
    beyond = jnp.pad(jnp.maximum(room[None] - theta, 0.0), ((0, 0), (1, 0)))
    change = jnp.minimum(room[None], theta) @ steepness
    change = change[:, None] + jnp.cumsum(beyond * jnp.append(0.0, steepness)[None], axis=1)
    return change, gamma * theta + jnp.cumsum(beyond, axis=1)


@jax.jit
def _audit(model: Model, x: Array, tau: Array) -> Audit:
    evaluation, penalty, points = model.evaluation, model.penalty, model._points()
    assert isinstance(evaluation, Composite) and isinstance(penalty, Norm)
    n, loss = points.shape[1], evaluation.loss
    coefficients = evaluation.argument.at_decision(x)[0]
    slope, arguments = coefficients[:-1], points @ coefficients[:-1] + coefficients[-1]
    order = jnp.argsort(-jnp.abs(slope))
    up, down = (jnp.where(jnp.isinf(r), _FAR * distance_unit(model), r) for r in model._rooms())
    rising = slope[None] > 0
    rooms = jnp.stack([jnp.where(rising, up, down), jnp.where(rising, down, up)], axis=1)
    rooms = jnp.where(slope[None, None] == 0, 0.0, rooms)
    signs = jnp.array([1.0, -1.0])

    def worst(k: Array) -> tuple[Array, Array, Array]:
        """Each sample's worst loss, its penalty and its move, at a fragility."""

        def one(sample: tuple[Array, Array]) -> tuple[Array, Array, Array]:
            argument, room = sample
            change, cost = jax.vmap(_candidates, (None, 0, None))(
                jnp.abs(slope)[order], room[:, order], penalty._budget(n)
            )
            values = loss(argument + signs[:, None, None] * change)
            best = jnp.unravel_index(jnp.argmax(values - k * cost), cost.shape)
            side, level, count = best
            theta = jnp.append(0.0, room[side, order])[level]
            length = jnp.where(
                jnp.argsort(order) < count, room[side], jnp.minimum(room[side], theta)
            )
            return values[best], cost[best], signs[side] * jnp.sign(slope) * length

        return jax.lax.map(one, (arguments, rooms), batch_size=max(1, 1_000_000 // (n + 1) ** 2))

    def ratio(values: Array, costs: Array) -> Array:
        cost = jnp.mean(costs)
        return jnp.where(cost > 0, (jnp.mean(values) - target) / positive_or(cost, 1.0), 0.0)

    at_samples = loss(arguments)
    nominal = jnp.mean(at_samples)
    target = jnp.maximum(tau, nominal)

    # Dinkelbach's iteration: Newton's method on a convex, piecewise linear function of k.
    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, k, count = state
        return k, jax.lax.stop_gradient(ratio(*worst(k)[:2])), count + 1

    def rising_still(state: tuple[Array, Array, Array]) -> Array:
        return (state[1] > state[0] * (1 + 1e-12)) & (state[2] < 500)

    zero = jnp.zeros_like(tau)
    settled, _, count = jax.lax.while_loop(rising_still, improve, (zero - 1, zero, jnp.asarray(0)))
    # Just below the root, the worst case is the one whose ratio is k.
    values, costs, moves = worst(settled * (1 - 1e-11))
    k = jnp.maximum(ratio(values, costs), 0.0)

    unlimited = jnp.stack(model._rooms()) == jnp.inf
    ends = [
        jnp.where(
            jnp.any(jnp.where(rising == (sign > 0), *unlimited) & (slope[None] != 0)),
            sign * jnp.inf,
            0.0,
        )
        for sign in (-1, 1)
    ]
    growing = jnp.isinf(loss.perspective_depth(*ends)) & (k > _FAR**0.5)
    missed = nominal > tau + _TARGET_SLACK * jnp.mean(jnp.abs(at_samples))
    infeasible = missed | growing | ~jnp.isfinite(jnp.mean(values))
    valid = model._valid() & jnp.all(jnp.isfinite(x)) & jnp.isfinite(tau)
    status = jnp.select(
        [~valid, infeasible, count >= 500],
        [int(Status.INVALID_INPUT), int(Status.INFEASIBLE), int(Status.MAX_ITER)],
        int(Status.SOLVED),
    )
    k = jnp.where(valid, jnp.where(infeasible, jnp.inf, k), jnp.nan)
    scenarios = jnp.where(valid & ~infeasible, model._as_samples(points + moves), jnp.nan)
    return Audit(k, scenarios, status, count)
