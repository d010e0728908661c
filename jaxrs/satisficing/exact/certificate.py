"""What an iterate proves: how far it is from the optimum, or that there is none.

Any multipliers give a convex Lagrangian that lies below the objective on all feasible points. Its
value at the iterate, less its gradient's length times the iterate's own size, is the *dual bound*.
Every test is against the losses at the iterate itself, so no origin of the data can sway it.
"""

from typing import NamedTuple

import jax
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
# With one sample, or an exact fit, the losses have no spread. They are given these shares of how much the
# loss varies around the origin: the first up to a variation of one, and the second in any case.
_LEAST_SPREAD, _LEAST_RELATIVE_SPREAD = 1e-3, 1e-5
# The ridge that every moving question has. It costs `k` about its square, and a smaller one would be lost
# in the Newton matrix's rounding.
_TIE_BREAK = 1e-5
_UNRESOLVED = 1e-3  # the share of its gradient that this rounding leaves, along a tie
_NEGLIGIBLE = 10.0  # leeways: a slope that gains less than this over the iterate's size is rounding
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

    def force(self, nu: Array) -> Array:
        """The size of the Lagrangian's terms."""
        return self.objective + nu * self.spread


class Certificate(NamedTuple):
    sizes: Sizes
    bound: Array  # the dual bound, for the target that the decision meets
    stationarity: Array  # what the Lagrangian's gradient took from it
    infeasibility: Array  # of the decision, in widths
    infeasible: Array
    unbounded: Array
    empty: Array  # whether there is no decision at all, at any target


def cost_of_k(problem: Problem) -> Array:
    """Where nothing moves `k` has no part to play, and any cost holds it at zero."""
    question = problem.question
    priced = jnp.where(question.moving, question.parameter, problem.frame.distance)
    return jnp.where(question.satisficing, 1.0, priced)


def ridge_weight(problem: Problem, u: Array, objective: Array) -> Array:
    """The ridge that was asked for, and a slight one that decides between ties."""
    question, paid = problem.question, cost_of_k(problem) * u[-1]
    objective = jax.lax.stop_gradient(objective - paid) + paid
    weight = question.moving * (question.ridge * paid + _TIE_BREAK * objective)
    return weight / problem.ridge.size(problem.decision(u))


def sizes_at(problem: Problem, at: newton.Iterate) -> Sizes:
    frame, weights, u, n_x = problem.frame, problem.weights, at.u, problem.n_x
    k, losses = u[-1], at.point.losses[: weights.size]
    nominal = weights @ losses
    least = _LEAST_SPREAD * jnp.minimum(frame.loss, 1.0)
    least = jnp.maximum(least, _LEAST_RELATIVE_SPREAD * frame.loss)
    spread = weights @ jnp.abs(losses - nominal) + least
    rounding = _ROUNDING * (weights @ jnp.abs(losses))
    # What the moves add to a robust question's value.
    paid = k * cost_of_k(problem) + jnp.maximum(at.target - nominal, 0.0)
    paid *= problem.question.moving
    value = jnp.clip(jnp.abs(nominal + paid), _VALUE_FLOOR * spread, spread + paid)
    value = jnp.maximum(value, _VALUE_FLOOR * jnp.minimum(frame.loss, 1.0))
    k = k + _FRAGILITY_FLOOR * spread / frame.long_move
    radius = jnp.where(np.arange(u.size) < n_x, 1 + jnp.linalg.norm(u[:n_x]), k)
    objective = jnp.where(problem.question.satisficing, k, value)
    return Sizes(nominal, spread, rounding, objective, radius)


def of(problem: Problem, at: newton.Iterate) -> Certificate:
    question = problem.question
    constraints = problem.constraints
    weights = problem.weights
    n_x = problem.n_x
    u, pool, nu, y, (_, losses, slopes, *_) = at.u, at.pool, at.nu, at.y, at.point
    owners, weighted = Owners(pool, weights), weights * slopes[: weights.size]
    sizes = sizes_at(problem, at)
    multipliers = at.multipliers * owners.each(nu / owners.total(at.multipliers))
    slack = constraints.b - constraints.A @ u

    def lost(gradient: Array) -> Array:
        gains = gradient * sizes.radius
        return jnp.linalg.norm(gains[:n_x]) + jnp.sum(jnp.abs(gains[n_x:]))

    target = jnp.where(question.satisficing, jnp.maximum(question.parameter, sizes.nominal), 0.0)
    rows = multipliers * (losses - target - u[-1] * pool.cost)
    cost = cost_of_k(problem)
    lagrangian = cost * u[-1] + rows @ owners.each(weights) - y @ slack
    gradient = newton.gradient(problem, pool, slopes, multipliers)
    gradient += at.ridge * problem.ridge_gradient(u)
    stationarity = lost((gradient + y @ constraints.A).at[-1].add(cost))
    forgiven = _UNRESOLVED * _TIE_BREAK * sizes.objective * question.moving
    stationarity = jnp.maximum(stationarity - forgiven, 0.0)

    # The same for the decisions alone, and then for the least mean loss, Z0.
    own = y * constraints.own
    on_decisions, gain = own @ constraints.A, -own @ slack
    empty = gain > _SURE * lost(on_decisions) + jnp.abs(own) @ constraints.width / _SURE**1.5
    slope = jnp.append(problem.points @ weighted, jnp.sum(weighted)) @ problem.linear
    slope, above = slope + on_decisions / nu, sizes.nominal + gain / nu - question.parameter
    # What that slope can gain: across the decisions' box, or else far beyond the iterate.
    frame, uncertainty = problem.frame, lost(slope)
    across = jnp.max(jnp.abs(frame.box - (frame.basis @ u[:n_x])[None]), axis=0)
    negligible = jnp.maximum(above / _SURE, _NEGLIGIBLE * sizes.leeway)
    uncertainty = jnp.where(uncertainty < negligible, uncertainty, jnp.inf)
    uncertainty = jnp.fmin(uncertainty, jnp.abs(slope[:n_x] @ frame.inverse) @ across)
    below_z0 = (above - sizes.leeway / 2 > uncertainty) | (question.parameter < problem.loss.least)
    below_z0 &= question.satisficing

    size = sizes.radius[0] if n_x else 0.0
    ray = constraints.depth(-constraints.A @ u) / constraints.width
    falls = sizes.nominal + cost * u[-1] < -problem.frame.loss * size / _SURE
    unbounded = (size > _ENDLESS) & falls & (jnp.min(ray) > -size / _SURE**1.5)
    infeasibility = jnp.max(constraints.violations(u) / constraints.width)
    unbounded &= ~question.satisficing
    bound = lagrangian - stationarity
    return Certificate(
        sizes, bound, stationarity, infeasibility, empty | below_z0, unbounded, empty
    )
