"""The barrier method's first iterate. It need meet neither the constraints nor the target."""

import jax.numpy as jnp
from jax import Array

from jaxrs.satisficing.exact import scenarios
from jaxrs.satisficing.exact.newton import Iterate
from jaxrs.satisficing.exact.pool import Owners, Point, Pool, arguments, is_used, rows_of
from jaxrs.satisficing.exact.problem import Problem
from jaxrs_kernels.blocks import positive_or

_WARM = 0.02  # a warm start's μ and slacks, beside a cold one's
_HIGH_K = 1.5  # times the `k` at which the first corners gain nothing, so that few samples move
_LEAST_MARGIN = 1e-3  # between the rows and the first target, in the variation of the loss
_GAIN_SHARE = 0.1  # of what the first corners gain, in that margin where there is no target
# Of the margin, for the target; a sample's own row and its corner have the rest.
_SLACK_SHARE = 1 / 3
_LEAST_DEPTH = 0.1  # of a constraint's slack, in its width


def iterate(problem: Problem, x: Array, k: Array, earlier: Pool) -> Iterate:
    """From an earlier decision, its `k` and its pool; or cold, if that `k` is NaN."""
    frame, constraints, weights = problem.frame, problem.constraints, problem.weights
    question, warm = problem.question, jnp.isfinite(k)
    near = jnp.where(warm, _WARM, 1.0)
    v = jnp.where(warm, frame.inverse @ (x - frame.origin), 0.0)
    u = jnp.pad(v, (0, problem.linear.shape[1] - v.size))
    theta = problem.coefficients(u)
    pool = scenarios.first(problem, theta, earlier, warm)
    owners, reached = Owners(pool, weights), arguments(problem, pool, theta)
    losses, moved = problem.loss(reached), owners.each(weights) * (pool.cost > 0)
    gain = moved @ (losses - owners.each(losses[: weights.size]))
    even = jnp.maximum(gain / positive_or(moved @ pool.cost, jnp.inf), problem.least_k(theta))
    k = jnp.where(warm, k, _HIGH_K * even) + near * frame.loss / frame.distance
    u = jnp.where(jnp.arange(u.size) < v.size, u, k)

    top = weights @ owners.largest(rows_of(pool, losses, k))
    to_target = jnp.maximum(jnp.abs(top - question.parameter), _LEAST_MARGIN * near * frame.loss)
    to_value = near * (frame.loss + _GAIN_SHARE * jnp.abs(gain) + k * question.parameter)
    margin = jnp.where(question.satisficing, to_target, to_value)
    target_slack = _SLACK_SHARE * margin
    mu = jnp.where(question.satisficing, near * k / 2, target_slack)

    depth = _LEAST_DEPTH * near * jnp.where(constraints.own > 0, constraints.width, k)
    s = constraints.moved_in(constraints.b - constraints.A @ u, depth)
    s = jnp.where(constraints.equal, 0.0, s)
    zero, slacks = jnp.zeros_like(losses), jnp.where(is_used(pool), 1.0, jnp.inf)
    point = Point(reached, losses, zero, zero, slacks, target_slack, 1 / slacks, target_slack)
    y = mu * constraints.central(s)
    return Iterate(u, top + margin, s, pool, point, zero, mu / target_slack, y, mu, 0 * mu)
