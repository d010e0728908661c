"""What an iterate proves: how far it is from the optimum, or that there is none.

Any multipliers give a convex Lagrangian that lies below the objective on all feasible points. Its
value at the iterate, less its gradient's length times the iterate's own size, is the *dual bound*.
Every test is against the losses at the iterate itself, so no origin of the data can sway it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxrs.satisficing.exact import newton
from jaxrs.satisficing.exact.pool import Owners
from jaxrs.satisficing.exact.problem import Problem

_ROUNDING = 1e-14  # of a loss or of its argument
_AT_Z0 = 5e-8  # a target so far below the mean loss, in its spread, is taken to be met
# The objective is judged against at least this share of its natural size.
_VALUE_FLOOR, _FRAGILITY_FLOOR = 1e-2, 1e-3
_SURE = 1e7  # a proof of infeasibility holds out to this many times the iterate's size
_ENDLESS = 1e12  # an iterate this large, along a ray of descent, shows that there is no optimum


class Sizes(NamedTuple):
    nominal: Array  # the mean loss on the samples
    spread: Array  # of those losses
    rounding: Array  # that they may hold
    objective: Array  # what the objective's error is held against
    radius: Float[Array, " u"]  # the size of each variable

    @property
    def leeway(self) -> Array:
        return _AT_Z0 * self.spread + self.rounding

    def force(self, price: Array) -> Array:
        """The size of the Lagrangian's terms."""
        return self.objective + price * self.spread


class Verdict(NamedTuple):
    sizes: Sizes
    bound: Array  # the dual bound, for the target that the decision meets
    stationarity: Array  # what the Lagrangian's gradient took from it
    infeasibility: Array  # of the decision, in widths
    infeasible: Array
    unbounded: Array


def cost_of_k(problem: Problem) -> Array:
    """Where nothing moves `k` has no part to play, and any cost holds it at zero."""
    question = problem.question
    priced = jnp.where(question.moving, question.parameter, problem.frame.distance)
    return jnp.where(question.satisficing, 1.0, priced)


def sizes_at(problem: Problem, u: Array, losses: Array) -> Sizes:
    frame, weights, k, n_x = problem.frame, problem.weights, u[-1], problem.n_x
    nominal = weights @ losses
    # With one sample, or an exact fit, there is no spread to go by.
    least = jnp.maximum(1e-3 * jnp.minimum(frame.loss, 1.0), 1e-5 * frame.loss)
    spread = weights @ jnp.abs(losses - nominal) + least
    rounding = _ROUNDING * (weights @ jnp.abs(losses))
    paid = k * cost_of_k(problem) * problem.question.moving
    value = jnp.clip(jnp.abs(nominal + paid), _VALUE_FLOOR * spread, spread + paid)
    value = jnp.maximum(value, _VALUE_FLOOR * jnp.minimum(frame.loss, 1.0))
    k = k + _FRAGILITY_FLOOR * spread / frame.reach
    radius = jnp.where(np.arange(u.size) < n_x, 1 + jnp.linalg.norm(u[:n_x]), k)
    return Sizes(
        nominal, spread, rounding, jnp.where(problem.question.satisficing, k, value), radius
    )


def judge(problem: Problem, at: newton.Iterate) -> Verdict:
    question, limits, weights, n_x = problem.question, problem.limits, problem.weights, problem.n_x
    u, pool, price, y, (_, losses, slopes, *_) = at.u, at.pool, at.price, at.y, at.point
    owners, pushed = Owners(pool, weights), weights * slopes[: weights.size]
    sizes = sizes_at(problem, u, losses[: weights.size])
    masses = at.masses * owners.each(price / owners.total(at.masses))
    slack = limits.b - limits.A @ u

    def lost(gradient: Array) -> Array:
        reach = gradient * sizes.radius
        return jnp.linalg.norm(reach[:n_x]) + jnp.sum(jnp.abs(reach[n_x:]))

    target = jnp.where(question.satisficing, jnp.maximum(question.parameter, sizes.nominal), 0.0)
    rows = masses * (losses - target - u[-1] * pool.cost)
    cost = cost_of_k(problem)
    lagrangian = cost * u[-1] + rows @ owners.each(weights) - y @ slack
    gradient = newton.gradient(problem, pool, slopes, masses)
    stationarity = lost((gradient + y @ limits.A).at[-1].add(cost))

    # The same for the decisions alone, and then for the least mean loss, Z0.
    own = y * limits.own
    pull, gain = own @ limits.A, -own @ slack
    empty = gain > _SURE * lost(pull) + jnp.abs(own) @ limits.width / _SURE**1.5
    slope = jnp.append(problem.points @ pushed, jnp.sum(pushed)) @ problem.linear
    slope, above = slope + pull / price, sizes.nominal + gain / price - question.parameter
    # What that slope can gain: across the decisions' box, or else far beyond the iterate.
    frame, doubt = problem.frame, lost(slope)
    across = jnp.max(jnp.abs(frame.box - (frame.basis @ u[:n_x])[None]), axis=0)
    doubt = jnp.where(doubt < jnp.maximum(above / _SURE, 10 * sizes.leeway), doubt, jnp.inf)
    doubt = jnp.fmin(doubt, jnp.abs(slope[:n_x] @ frame.inverse) @ across)
    below_z0 = (above - sizes.leeway / 2 > doubt) | (question.parameter < problem.loss.least)
    below_z0 &= question.satisficing

    size = sizes.radius[0] if n_x else 0.0
    ray = limits.depth(-limits.A @ u) / limits.width
    falls = sizes.nominal + cost * u[-1] < -problem.frame.loss * size / _SURE
    unbounded = (size > _ENDLESS) & falls & (jnp.min(ray) > -size / _SURE**1.5)
    infeasibility = jnp.max(limits.violations(u) / limits.width)
    return Verdict(
        sizes,
        lagrangian - stationarity,
        stationarity,
        infeasibility,
        empty | below_z0,
        unbounded & ~question.satisficing,
    )
