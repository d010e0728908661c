"""One Newton direction, with the `μ` and the target that it aims at.

A step is linear in both, so one factorisation serves any choice. Each falls only as far as the iterate
is centred: a point that is pressed against a curved wall can only crawl along it. While the target is
still above the one asked for, `μ` stays as large as the rise in `k` that is yet to come.

Each limit of the decisions is loosened in proportion to `μ`, so that a set with no interior has one
all along the path.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxrs.satisficing.exact import newton, scenarios
from jaxrs.satisficing.exact.certificate import Sizes, cost_of_k
from jaxrs.satisficing.exact.newton import Iterate, Stiffness
from jaxrs.satisficing.exact.pool import Owners, Rows, arguments
from jaxrs.satisficing.exact.problem import Problem
from jaxrs_kernels.blocks import positive_or

_DAMPING = 1e-3  # a pull on each slack that fades with μ, so that none runs off to infinity
# μ falls where Newton's decrement is below the first of these, and rises above the second.
_CENTRED, _ASTRAY = 4.0, 100.0
_MOST_FALL, _MOST_RISE = 0.05, 3.0  # factors on μ, in one step
_LARGEST = 5.0  # μ does not rise past this many times the objective for the target's sake
_TARGET_STEP = 10.0  # the decrement that the target's fall may add


class Pace(NamedTuple):
    """What the last steps have shown of how fast to go."""

    length: Array  # of the last step
    unknown: Array  # by how much the worst cases then exceeded the pool, in the objective
    caution: Array  # the weight on the curvature of vertices that are not in the pool
    loosening: Array  # of the limits, in their widths; it only ever falls
    goal: Array  # the target to fall to
    reach: Float[Array, " limits"]  # the size of each slack, for the damping


class Direction(NamedTuple):
    u: Float[Array, " u"]
    target: Array
    s: Float[Array, " limits"]
    arguments: Rows
    masses: Rows
    price: Array
    y: Float[Array, " limits"]
    bow: Array  # what `k` rises by, times the length squared, to follow the curvature of the rows
    curvature: Array  # of the step, in the Newton matrix


def _next_mu(at: Iterate, pace: Pace, decrement: Array, pending: Array, finest: Array) -> Array:
    """`pending` is what the rest of the target's fall will cost."""
    wanted = at.mu * jnp.clip(decrement / _CENTRED, jnp.maximum(_MOST_FALL, 1 - pace.length), 1.0)
    doubt = jnp.maximum(jnp.maximum(0.3 * pace.unknown, at.mu * decrement / _ASTRAY), pending)
    # Should the certificate still be lacking at the finest μ, it creeps lower.
    floor = jnp.clip(jnp.where(pace.caution < 1e-2, 0.3, 1.0) * at.mu, 1e-3 * finest, finest)
    return jnp.maximum(jnp.maximum(wanted, floor), jnp.minimum(doubt, _MOST_RISE * at.mu))


def find(
    problem: Problem, at: Iterate, stiffness: Stiffness, sizes: Sizes, pace: Pace, finest: Array
) -> tuple[Direction, Array]:
    """The direction, and its `μ`, which need not go below `finest`."""
    limits, pool, point, satisficing = (
        problem.limits,
        at.pool,
        at.point,
        problem.question.satisficing,
    )
    owners, level, give = Owners(pool, problem.weights), point.level, stiffness.give
    unseen = scenarios.unseen(problem, pool, at.u, point) if owners.spare else 0.0
    system = newton.system(problem, at, stiffness, pace.caution * at.mu * unseen)

    # The step is a sum of three: for the cost and the limits, for the barrier, and for the target.
    loosened = pace.loosening * limits.width * limits.own
    unmet = limits.b + loosened * limits.axis - limits.A @ at.u - at.s
    held, inverse = jnp.where(limits.equal, at.y, 0.0), limits.share * limits.inverse(at.s)
    pushes = (
        held - limits.weighed(stiffness.limits, unmet),
        inverse - limits.share * _DAMPING * limits.axis / pace.reach,
    )
    first, second = jnp.stack(pushes) @ limits.A
    second += newton.gradient(problem, pool, point.slopes, point.shares / level)
    # With no target, this pull holds ν at one. It cancels most of both forces, so it goes in before
    # the solve, whose error is in proportion to each step.
    whole = jnp.where(satisficing, 0.0, system.target)
    first, second = first.at[-1].add(cost_of_k(problem)) + whole, second - whole / level
    forces = jnp.stack([first, second, system.target])
    steps = -system.solve(forces.T).T
    gram = -steps @ forces.T

    def mixture(mu: Array, pull: Array | float) -> Array:
        return jnp.stack([1.0, mu, satisficing * pull])

    now, excess = mixture(at.mu, 0.0), jnp.where(satisficing, at.target - pace.goal, 0.0)
    decrement = (now @ steps) @ -(now @ forces) / at.mu
    pending = jnp.minimum(at.price * excess, jnp.maximum(at.mu, _LARGEST * sizes.objective))
    mu = _next_mu(at, pace, decrement, pending, finest)
    allowed = _TARGET_STEP * mu / (1 + (decrement / _CENTRED) ** 2)
    most = jnp.sqrt(allowed * give / jnp.maximum(1 - gram[2, 2] / give, 1e-14))
    fall = jnp.clip(excess, -most, most)

    du = mixture(mu, fall / give) @ steps
    along = system.target @ du
    rise = jnp.where(satisficing, (along + fall) / give, 1 - mu / level)  # of ν, over μ / level
    d_arguments = arguments(problem, pool, problem.linear @ du)
    D, d_rows = stiffness.rows, point.slopes * d_arguments - du[-1] * pool.cost
    total, moved = owners.total(jnp.stack([D, D * d_rows]))
    masses = mu / level * point.shares + D * (d_rows + owners.each((rise - moved) / total))
    pushed = limits.A @ du
    ds = jnp.where(limits.equal, 0.0, unmet - pushed)
    y = held + mu * inverse - limits.weighed(stiffness.limits, unmet - pushed)

    curvature = jnp.sum(((du / system.scale) @ system.root) ** 2) + give * rise**2
    curvature += ds @ limits.weighed(stiffness.limits, ds) - satisficing * along**2 / give
    curvature -= pushed @ limits.weighed(stiffness.limits, pushed)
    moving = owners.each(problem.weights) * stiffness.masses * (pool.cost > 0)
    paid = positive_or(jnp.maximum(moving @ pool.cost, cost_of_k(problem)), 1.0)
    direction = Direction(
        du,
        jnp.where(satisficing, -fall, along - give * rise),
        ds,
        d_arguments,
        masses - stiffness.masses,
        mu / level + rise - stiffness.price,
        y - at.y,
        moving @ (point.bends * d_arguments**2) / (2 * paid),
        curvature,
    )
    return direction, mu
