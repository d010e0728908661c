"""Moving along a direction: how far, with which new scenarios, and with which multipliers.

The step goes as far as the constraints allow, and asks for each sample's worst case there. Those that are
new join the pool. It is then shortened until the barrier has no more curvature than Newton's model supposed.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrs.satisficing.exact import separation
from jaxrs.satisficing.exact.certificate import Sizes, cost_of_k
from jaxrs.satisficing.exact.direction import Direction
from jaxrs.satisficing.exact.newton import Iterate, Stiffness
from jaxrs.satisficing.exact.pool import Owners, Point, arguments, point_at, rows_of
from jaxrs.satisficing.exact.problem import Problem
from jaxrs.satisficing.exact.separation import Separation
from jaxrs_kernels import loops, trees

_TO_BOUNDARY = 0.99  # the share of the way to a cone's boundary that a step may go
_LONGEST = 10.0  # times the size of the variables
_MOST_TRIALS = 24  # each half as long as the last
# The target gives way to new scenarios that leave it less than this share of its slack, and by this
# share of their excess.
_LEAST_SLACK, _OVERSHOOT = 0.2, 0.3
# A step is accepted if the barrier is above its tangent by at most this share of Newton's curvature, and
# this much more, each times the length.
_CURVATURE_SHARE, _ALLOWANCE = 0.95, 0.01


def _moved(problem: Problem, at: Iterate, step: Direction, length: Array) -> tuple[Array, Array]:
    """The variables, and the constraints' slacks."""
    correction = length**2 * step.correction
    s = at.s + length * step.s - correction * problem.constraints.A[:, -1]
    return (at.u + length * step.u).at[-1].add(correction), s


def largest(problem: Problem, at: Iterate, step: Direction, sizes: Sizes) -> Array:
    relative = jnp.linalg.norm((step.u / sizes.radius)[: problem.n_x]) / _LONGEST
    to_boundary = problem.constraints.inverse_step(at.s, step.s) / _TO_BOUNDARY
    return 1 / jnp.maximum(jnp.maximum(to_boundary, relative), 1.0)


def separate(
    problem: Problem, at: Iterate, step: Direction, length: Array, enough: Array, iteration: Array
) -> Separation:
    """The worst cases at the far end of a step; see `separation.find`."""
    pool = at.pool
    target_slack = at.point.target_slack
    weights = problem.weights
    u = _moved(problem, at, step, length)[0]
    owners = Owners(pool, weights)
    rows = rows_of(pool, problem.loss(at.point.arguments + length * step.arguments), u[-1])
    top = owners.largest(rows)
    if not owners.spare:
        worst = weights @ top
        return Separation(pool, jnp.asarray(False), worst, jnp.zeros_like(worst), worst)
    # A row gives way if it is slack at both ends of the step.
    slack = jnp.minimum(at.point.slacks, (owners.each(top) - rows) / target_slack + 1)
    return separation.find(problem, pool, u, top, target_slack, slack, enough, iteration)


class _Trial(NamedTuple):
    tried: Array
    length: Array
    point: Point
    base: Array  # the barrier at the start, and its slope
    accepted: Array


def line_search(
    problem: Problem, at: Iterate, step: Direction, longest: Array, rounding: Array, stale: Array
) -> tuple[Iterate, Array]:
    """The iterate after the step, but for its multipliers, and the step's length.

    `stale` says that the iterate's point was found for another pool.
    """
    pool, constraints, target_slack = at.pool, problem.constraints, at.point.target_slack
    owners = Owners(pool, problem.weights)
    thetas = jnp.stack([problem.coefficients(at.u), problem.linear @ step.u])
    start, change = arguments(problem, pool, thetas)
    # New scenarios may have broken the target, which then gives way.
    top = problem.weights @ owners.largest(rows_of(pool, problem.loss(start), at.u[-1]))
    raised = top + jnp.maximum(target_slack, _OVERSHOOT * (top - at.target))
    target = jnp.where(at.target - top > _LEAST_SLACK * target_slack, at.target, raised)
    on_constraints = jnp.stack([constraints.barrier(at.s), -constraints.central(at.s) @ step.s])
    on_ridge = at.ridge * step.u @ problem.ridge_hessian() @ step.u / 2
    correction = (step.correction * cost_of_k(problem) + on_ridge) / at.mu

    def attempt(last: _Trial) -> _Trial:
        """Number 0 is at the start. So is the last, should all between fail."""
        before = last.point
        d_rows = before.shares * (before.slopes * change - step.u[-1] * pool.cost)
        slope = (owners.each(problem.weights) @ d_rows - step.target) / before.target_slack
        tangent = on_constraints + jnp.stack([before.barrier, slope])
        base = jnp.where(last.tried == 1, tangent, last.base)

        between = (last.tried > 0) & (last.tried < _MOST_TRIALS)
        length = jnp.where(between, longest * jnp.exp2(1.0 - last.tried), 0.0)
        (u, s), reached = _moved(problem, at, step, length), start + length * change
        point = point_at(problem, pool, reached, u[-1], target + length * step.target)
        merit = point.barrier + constraints.barrier(s) + length**2 * correction
        allowed = length * (_CURVATURE_SHARE * step.curvature / at.mu + _ALLOWANCE)
        fits = merit - base[0] - length * base[1] <= allowed + rounding / target_slack
        return _Trial(last.tried + 1, length, point, base, jnp.where(between, fits, last.tried > 0))

    first = _Trial(jnp.where(stale, 0, 1), longest, at.point, on_constraints, jnp.asarray(False))
    last = loops.while_loop(lambda t: ~t.accepted, attempt, trees.batched_with(longest > 0, first))
    u, s = _moved(problem, at, step, last.length)
    target += last.length * step.target
    return at._replace(u=u, s=s, target=target, point=last.point), last.length


def with_multipliers(
    problem: Problem,
    at: Iterate,
    stiffness: Stiffness,
    step: Direction,
    length: Array,
    joined: Array,
) -> Iterate:
    """Each multiplier that is a number stops short of zero on its own, so that none holds up the rest."""
    constraints = problem.constraints

    def follow(value: Array, change: Array) -> Array:
        return jnp.maximum(value + length * change, (1 - _TO_BOUNDARY) * value)

    y = jnp.where(constraints.equal, at.y + length * step.y, follow(at.y, step.y))
    if constraints.cones:
        inside = _TO_BOUNDARY / constraints.inverse_step(at.y, step.y, linear=False)
        together = at.y + jnp.minimum(length, inside) * step.y
        # Rounding may leave no step that stays inside a cone.
        together = jnp.where(constraints.depth(together) > 0, together, at.y)
        y = jnp.where(jnp.arange(y.size) < constraints.linear, y, together)
    nu = jnp.where(problem.question.satisficing, follow(stiffness.nu, step.nu), 1.0)
    multipliers = jnp.where(joined, 0.0, follow(stiffness.multipliers, step.multipliers))
    return at._replace(multipliers=multipliers, nu=nu, y=y)
