"""One Newton direction, with the `μ` and the target that it aims at.

A step is linear in both, so one factorisation serves any choice. Each falls only as far as the iterate
is centred: a point that is pressed against a curved wall can only crawl along it. While the target is
still above the one asked for, `μ` stays as large as the rise in `k` that is yet to come.

Each constraint on the decisions is loosened in proportion to `μ`, so that a set with no interior has
one all along the path.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxrs.satisficing.exact import newton, scenarios
from jaxrs.satisficing.exact.certificate import Sizes, cost_of_k
from jaxrs.satisficing.exact.newton import Iterate, Stiffness, System
from jaxrs.satisficing.exact.pool import Owners, Rows, arguments
from jaxrs.satisficing.exact.problem import Problem
from jaxrs_kernels.blocks import positive_or

_DAMPING = 1e-3  # a pull on each slack that fades with μ, so that none runs off to infinity
# μ falls where Newton's decrement is below the first of these, and rises above the second.
_CENTRED, _ASTRAY = 4.0, 100.0
_MOST_FALL, _MOST_RISE = 0.05, 3.0  # factors on μ, in one step
_VIOLATION_SHARE = 0.3  # μ stays above this share of what scenarios outside the pool last added
# Should the certificate still be lacking at the finest μ, with the pool settled, μ creeps lower by this
# factor in each step, and by the next in all.
_CREEP, _MOST_CREEP = 0.3, 1e-3
_SETTLED = 1e-2  # the weight on the neighbours' curvature below which the pool has settled
_LARGEST = 5.0  # μ does not rise past this many times the objective for the target's sake
_TARGET_STEP = 10.0  # the decrement that the target's fall may add
_ROUNDING = 1e-14


class StepControl(NamedTuple):
    """What the last steps have shown of how fast to go."""

    length: Array  # of the last step
    violation: Array  # by how much the worst cases then exceeded the pool, in the objective
    caution: Array  # the weight on the curvature of vertices that are not in the pool
    loosening: Array  # of the constraints, in their widths; it only ever falls
    goal: Array  # the target to fall to
    slack_sizes: Float[Array, " constraints"]  # for the damping


class Direction(NamedTuple):
    u: Float[Array, " u"]
    target: Array
    s: Float[Array, " constraints"]
    arguments: Rows
    multipliers: Rows
    nu: Array
    y: Float[Array, " constraints"]
    # The second-order correction: what `k` rises by, times the length squared, to follow the rows.
    correction: Array
    curvature: Array  # of the step, in the Newton matrix
    # The squared change in the loss's slopes, over their size: as μ falls to zero; and for a unit of
    # the objective, in a typical direction.
    drift: Array
    flatness: Array


def _residuals(problem: Problem, at: Iterate, control: StepControl) -> tuple[Array, Array, Array]:
    """The loosened constraints' residual, the equalities' multipliers, and the barrier's over `μ`."""
    constraints = problem.constraints
    loosened = control.loosening * constraints.width * constraints.own
    residual = constraints.b + loosened * constraints.axis - constraints.A @ at.u - at.s
    equalities = jnp.where(constraints.equal, at.y, 0.0)
    return residual, equalities, constraints.central(at.s)


def _gradients(
    problem: Problem, at: Iterate, stiffness: Stiffness, system: System, control: StepControl
) -> Float[Array, "3 u"]:
    """A step is a sum of three: for the cost and the constraints, for the barrier, and for the target."""
    constraints, point = problem.constraints, at.point
    residual, equalities, barrier = _residuals(problem, at, control)
    damping = constraints.share * _DAMPING * constraints.axis / control.slack_sizes
    on_rows = equalities - constraints.weighed(stiffness.constraints, residual), barrier - damping
    first, second = jnp.stack(on_rows) @ constraints.A
    second += newton.gradient(problem, at.pool, point.slopes, point.shares / point.target_slack)
    # With no target, this term holds ν at one. It cancels most of both gradients, so it goes in before
    # the solve, whose error is in proportion to each step.
    held = jnp.where(problem.question.satisficing, 0.0, system.target)
    first = first.at[-1].add(cost_of_k(problem)) + held + at.ridge * problem.ridge_gradient(at.u)
    return jnp.stack([first, second - held / point.target_slack, system.target])


def _centring_parameter(
    at: Iterate, control: StepControl, decrement: Array, pending: Array, finest: Array
) -> Array:
    """The next `μ`. `pending` is what the rest of the target's fall will cost."""
    fall = jnp.clip(decrement / _CENTRED, jnp.maximum(_MOST_FALL, 1 - control.length), 1.0)
    unresolved = jnp.maximum(_VIOLATION_SHARE * control.violation, at.mu * decrement / _ASTRAY)
    unresolved = jnp.minimum(jnp.maximum(unresolved, pending), _MOST_RISE * at.mu)
    creep = jnp.where(control.caution < _SETTLED, _CREEP, 1.0)
    floor = jnp.clip(creep * at.mu, _MOST_CREEP * finest, finest)
    return jnp.maximum(jnp.maximum(at.mu * fall, floor), unresolved)


def _back_substituted(
    problem: Problem,
    at: Iterate,
    stiffness: Stiffness,
    system: System,
    control: StepControl,
    du: Array,
    mu: Array,
    fall: Array,
) -> Direction:
    """The changes in what was eliminated, for a step `du` and a `fall` of the target."""
    constraints, pool, point = problem.constraints, at.pool, at.point
    satisficing, compliance = problem.question.satisficing, stiffness.compliance
    owners = Owners(pool, problem.weights)
    central = mu / point.target_slack
    along = system.target @ du
    rise = jnp.where(satisficing, (along + fall) / compliance, 1 - central)  # of ν, over its centre
    d_arguments = arguments(problem, pool, problem.linear @ du)
    D, d_rows = stiffness.rows, point.slopes * d_arguments - du[-1] * pool.cost
    total, moved = owners.total(jnp.stack([D, D * d_rows]))
    multipliers = central * point.shares + D * (d_rows + owners.each((rise - moved) / total))

    residual, equalities, barrier = _residuals(problem, at, control)
    weighed = functools.partial(constraints.weighed, stiffness.constraints)
    d_constraints = constraints.A @ du
    ds = jnp.where(constraints.equal, 0.0, residual - d_constraints)
    y = equalities + mu * barrier - weighed(residual - d_constraints)

    curvature = jnp.sum(((du / system.scale) @ system.root) ** 2) + compliance * rise**2
    curvature += ds @ weighed(ds) - satisficing * along**2 / compliance
    curvature -= d_constraints @ weighed(d_constraints)
    moving = owners.each(problem.weights) * stiffness.multipliers * (pool.cost > 0)
    paid = positive_or(jnp.maximum(moving @ pool.cost, cost_of_k(problem)), 1.0)
    return Direction(
        du,
        jnp.where(satisficing, -fall, along - compliance * rise),
        ds,
        d_arguments,
        multipliers - stiffness.multipliers,
        central + rise - stiffness.nu,
        y - at.y,
        moving @ (point.curvatures * d_arguments**2) / (2 * paid),
        curvature,
        *jnp.zeros((2,), mu.dtype),
    )


def find(
    problem: Problem,
    at: Iterate,
    stiffness: Stiffness,
    sizes: Sizes,
    control: StepControl,
    finest: Array,
) -> tuple[Direction, Array]:
    """The direction, and its `μ`, which need not go below `finest`."""
    satisficing, compliance = problem.question.satisficing, stiffness.compliance
    neighbours: Array | float = 0.0
    if at.pool.owner.size:
        neighbours = scenarios.neighbours_curvature(problem, at.pool, at.u, at.point)
    system = newton.system(problem, at, stiffness, control.caution * at.mu * neighbours)
    gradients = _gradients(problem, at, stiffness, system, control)
    hessian = problem.ridge_hessian() / problem.ridge.size(problem.decision(at.u))
    probe = jnp.sqrt(jnp.diag(hessian)) * np.random.default_rng(0).choice([-1, 1], at.u.size)
    steps = -system.solve(jnp.vstack([gradients, probe]).T).T
    steps, flatness = steps[:-1], -steps[-1] @ probe

    centring = jnp.stack([1.0, at.mu, 0.0])
    decrement = (centring @ steps) @ -(centring @ gradients) / at.mu
    excess = jnp.where(satisficing, at.target - control.goal, 0.0)
    pending = jnp.minimum(at.nu * excess, jnp.maximum(at.mu, _LARGEST * sizes.objective))
    mu = _centring_parameter(at, control, decrement, pending, finest)

    allowed = _TARGET_STEP * mu / (1 + (decrement / _CENTRED) ** 2)
    resistance = jnp.maximum(1 + steps[2] @ gradients[2] / compliance, _ROUNDING)
    largest = jnp.sqrt(allowed * compliance / resistance)
    fall = jnp.clip(excess, -largest, largest)
    du = jnp.stack([1.0, mu, satisficing * fall / compliance]) @ steps
    found = _back_substituted(problem, at, stiffness, system, control, du, mu, fall)
    return found._replace(drift=steps[0] @ hessian @ steps[0], flatness=flatness), mu
