"""Moving along a direction: how far, with which new scenarios, and with which multipliers.

The step goes as far as the limits allow, and asks for each sample's worst case there. Those that are
new join the pool. It is then shortened until the barrier bends no more than Newton's model supposed.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrs.satisficing.exact import exchange
from jaxrs.satisficing.exact.certificate import Sizes, cost_of_k
from jaxrs.satisficing.exact.direction import Direction
from jaxrs.satisficing.exact.exchange import Survey
from jaxrs.satisficing.exact.newton import Iterate, Stiffness
from jaxrs.satisficing.exact.pool import Owners, Point, arguments, point_at, rows_of
from jaxrs.satisficing.exact.problem import Problem
from jaxrs_kernels import loops, trees

_TO_BOUNDARY = 0.99
_LONGEST = 10.0  # times the size of the variables
_MOST_TRIALS = 24  # each half as long as the last


def _moved(problem: Problem, at: Iterate, step: Direction, length: Array) -> tuple[Array, Array]:
    """The variables, and the limits' slacks."""
    bow = length**2 * step.bow
    s = at.s + length * step.s - bow * problem.limits.A[:, -1]
    return (at.u + length * step.u).at[-1].add(bow), s


def longest(problem: Problem, at: Iterate, step: Direction, sizes: Sizes) -> Array:
    reach = jnp.linalg.norm((step.u / sizes.radius)[: problem.n_x]) / _LONGEST
    return 1 / jnp.maximum(
        jnp.maximum(problem.limits.closing(at.s, step.s) / _TO_BOUNDARY, reach), 1.0
    )


def survey(
    problem: Problem, at: Iterate, step: Direction, length: Array, enough: Array, turn: Array
) -> Survey:
    """The worst cases at the far end of a step; see `exchange.survey`."""
    pool, level, weights, u = (
        at.pool,
        at.point.level,
        problem.weights,
        _moved(problem, at, step, length)[0],
    )
    owners = Owners(pool, weights)
    rows = rows_of(pool, problem.loss(at.point.arguments + length * step.arguments), u[-1])
    top = owners.largest(rows)
    if not owners.spare:
        return Survey(pool, jnp.asarray(False), weights @ top, jnp.zeros_like(level), weights @ top)
    # A row gives way if it is slack at both ends of the step.
    slack = jnp.minimum(at.point.slacks, (owners.each(top) - rows) / level + 1)
    return exchange.survey(problem, pool, u, top, level, slack, enough, turn)


class _Trial(NamedTuple):
    tried: Array
    length: Array
    point: Point
    base: Array  # the barrier at the start, and its slope
    accepted: Array


def search(
    problem: Problem, at: Iterate, step: Direction, most: Array, rounding: Array, stale: Array
) -> tuple[Iterate, Array]:
    """The iterate after the step, but for its multipliers, and the step's length.

    `stale` says that the iterate's point was found for another pool.
    """
    pool, limits, level = at.pool, problem.limits, at.point.level
    owners = Owners(pool, problem.weights)
    thetas = jnp.stack([problem.coefficients(at.u), problem.linear @ step.u])
    start, change = arguments(problem, pool, thetas)
    # New scenarios may have broken the target, which then gives way.
    top = problem.weights @ owners.largest(rows_of(pool, problem.loss(start), at.u[-1]))
    raised = top + jnp.maximum(level, 0.3 * (top - at.target))
    target = jnp.where(at.target - top > 0.2 * level, at.target, raised)
    on_limits = jnp.stack([limits.barrier(at.s), -limits.share * limits.inverse(at.s) @ step.s])
    bowing = step.bow * cost_of_k(problem) / at.mu

    def attempt(last: _Trial) -> _Trial:
        """Number 0 is at the start. So is the last, should all between fail."""
        before = last.point
        d_rows = before.shares * (before.slopes * change - step.u[-1] * pool.cost)
        slope = (owners.each(problem.weights) @ d_rows - step.target) / before.level
        base = jnp.where(last.tried == 1, on_limits + jnp.stack([before.barrier, slope]), last.base)

        between = (last.tried > 0) & (last.tried < _MOST_TRIALS)
        length = jnp.where(between, most * jnp.exp2(1.0 - last.tried), 0.0)
        (u, s), reached = _moved(problem, at, step, length), start + length * change
        point = point_at(problem, pool, reached, u[-1], target + length * step.target)
        merit = point.barrier + limits.barrier(s) + length**2 * bowing
        allowed = length * (0.95 * step.curvature / at.mu + 0.01) + rounding / level
        fits = merit - base[0] - length * base[1] <= allowed
        return _Trial(last.tried + 1, length, point, base, jnp.where(between, fits, last.tried > 0))

    first = _Trial(jnp.where(stale, 0, 1), most, at.point, on_limits, jnp.asarray(False))
    last = loops.while_loop(lambda t: ~t.accepted, attempt, trees.batched_with(most > 0, first))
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
    limits = problem.limits

    def follow(value: Array, change: Array) -> Array:
        return jnp.maximum(value + length * change, (1 - _TO_BOUNDARY) * value)

    y = jnp.where(limits.equal, at.y + length * step.y, follow(at.y, step.y))
    if limits.cones:
        together = (
            at.y
            + jnp.minimum(length, _TO_BOUNDARY / limits.closing(at.y, step.y, linear=False))
            * step.y
        )
        # Rounding may leave no step that stays inside a cone.
        together = jnp.where(limits.depth(together) > 0, together, at.y)
        y = jnp.where(jnp.arange(y.size) < limits.linear, y, together)
    price = jnp.where(problem.question.satisficing, follow(stiffness.price, step.price), 1.0)
    return at._replace(
        masses=jnp.where(joined, 0.0, follow(stiffness.masses, step.masses)), price=price, y=y
    )
