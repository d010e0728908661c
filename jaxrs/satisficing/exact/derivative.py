"""The implicit derivative of an exact solution, from its last Newton system.

Hold the multipliers and their stiffnesses at the solution, and let `δ` be how far each row has moved
since. Then the function

    Q(u, data) = cost k + Σ w λ row - ν τ + y · (Au - b) + ½ (the stiffnesses' form in δ)

has the Newton matrix for its Hessian in `u`, and its stationary point follows the solution: the stiff
rows stay put, and the others have no say. Its value there is the optimal value. A scenario stays the same
vertex as the samples and the support move. All of this is exact up to terms of the order of `μ`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrs.runtime.compiled import stored
from jaxrs.runtime.context import in_context, on_auto_axes
from jaxrs.runtime.implicit import Check
from jaxrs.runtime.status import has_answer, is_solved
from jaxrs.satisficing.engine import Values
from jaxrs.satisficing.exact import newton, scenarios
from jaxrs.satisficing.exact.barrier import REFINED
from jaxrs.satisficing.exact.certificate import Sizes, cost_of_k, ridge_weight
from jaxrs.satisficing.exact.constraints import Scaling, determinant, inverse, scaling
from jaxrs.satisficing.exact.newton import Iterate, Stiffness
from jaxrs.satisficing.exact.pool import Owners, Pool, arguments, is_used
from jaxrs.satisficing.exact.problem import Frame, Problem, pose
from jaxrs.satisficing.lowering.instance import Instance
from jaxrs_kernels import loops, trees
from jaxrs_kernels.blocks import positive_or

# For a derivative to be trusted: the gap that the solve must reach, the most that the linear solve may
# leave, and the most that the derivative may change when every row is made this much stiffer.
_GAP, _RESIDUAL, _CHANGE, _STIFFER = 100 * REFINED, 1e-3, 1e-2, 4.0
# A derivative is off by about the inverse of a row's stiffness, and by its rounding times that stiffness.
_STIFFEST = 1e7
_ROUNDING = 1e-12  # a move this near its room goes all the way
_REFINEMENTS = 4  # of the linear solve, whose matrix holds the ridge's weight still


class Solution(NamedTuple):
    frame: Frame
    at: Iterate
    sizes: Sizes
    status: Array
    error: Array
    k: Array  # as reported
    radius: Array  # of the robust question that the iterate answers instead; or zero


def _moved(tree: Any) -> Any:
    """Zero, with the derivative of the tree."""
    return trees.subtract(tree, jax.lax.stop_gradient(tree))


def _as_vertices(problem: Problem, pool: Pool) -> Pool:
    """The pool as a function of the rooms: a move is a whole room, or the level, which is one."""
    if not pool.owner.size:
        return pool
    up, down = Owners(pool, problem.weights).each(problem.finite_rooms)
    directions = jnp.sign(pool.moves)
    rooms, lengths = jnp.where(directions > 0, up, down), jnp.abs(pool.moves)
    whole = (directions != 0) & (jnp.abs(rooms - lengths) <= _ROUNDING * lengths)
    sets_level = whole & (lengths == pool.level[None])
    count = jnp.maximum(jnp.sum(sets_level, axis=0), 1)
    d_level = jnp.sum(sets_level * _moved(rooms), axis=0) / count
    moves = pool.moves + directions * jnp.where(whole, _moved(rooms), d_level[None])
    level = pool.level + d_level
    cost = jnp.where(is_used(pool), scenarios.costs(problem, moves, level), -1.0)
    return Pool(moves, cost, level, pool.owner)


def _cones(problem: Problem, solution: Solution) -> list[tuple[Array, Array]]:
    """Each second-order cone's slack, and the `μ` at which its barrier has the multiplier's first entry.

    The slack is moved in from the wall until it is no stiffer than an inequality may be.
    """
    at, constraints = solution.at, jax.lax.stop_gradient(problem.constraints)
    least = at.y * constraints.width**2 / (_STIFFEST * solution.sizes.force(at.nu))
    inside = constraints.moved_in(at.s, least)
    pairs = zip(constraints.parts(inside)[1:], constraints.parts(at.y)[1:], strict=True)
    return [(s, y[0] * determinant(s) / s[0]) for s, y in pairs]


def _stiffness(problem: Problem, solution: Solution, factor: Array | float = 1.0) -> Stiffness:
    """A second-order cone gets the Hessian of its own barrier, whose curvature is the cone's."""
    at, sizes, constraints = solution.at, solution.sizes, problem.constraints
    force = sizes.force(at.nu)
    found = newton.stiffness_at(problem, at, force, sizes.radius)
    cones = tuple(scaling(s, mu * inverse(s)) for s, mu in _cones(problem, solution))
    most, width = _STIFFEST * at.nu**2 / force, constraints.width[: constraints.linear]
    linear = factor * jnp.minimum(found.constraints.linear, _STIFFEST * force / width**2)
    return found._replace(
        rows=factor * jnp.minimum(found.rows, most),
        constraints=Scaling(linear, cones),
        compliance=jnp.maximum(found.compliance, 1 / most) / factor,
        prox=factor * found.prox,
    )


def _merit(problem: Problem, solution: Solution, stiffness: Stiffness) -> Callable[[Array], Array]:
    """`Q`, as a function of `u`."""
    at = solution.at
    constraints = problem.constraints
    question = problem.question
    weights = problem.weights
    pool = _as_vertices(problem, at.pool)
    owners, D = Owners(pool, weights), stiffness.rows
    multipliers = stiffness.multipliers * owners.each(at.nu / owners.total(stiffness.multipliers))

    def measured(u: Array) -> tuple[Array, Array, Array]:
        reached = arguments(problem, pool, problem.coefficients(u))
        losses = problem.loss(jnp.where(is_used(pool), reached, 0.0))
        target = jnp.where(question.satisficing, question.parameter, 0.0)
        return losses - u[-1] * pool.cost, target, constraints.b - constraints.A @ u

    first = jax.lax.stop_gradient(measured(at.u))
    bounds = owners.total(multipliers * first[0]) / at.nu
    # Outside `merit`, whose constants get tangents of zero: a norm on a cone's axis makes those NaN.
    cones = [(mu, inverse(s), determinant(s)) for s, mu in _cones(problem, solution)]

    def merit(u: Array) -> Array:
        rows, target, slack = now = measured(u)
        d_rows, d_target, d_slack = trees.subtract(now, first)
        mean = owners.total(D * d_rows) / owners.total(D)
        own = multipliers * rows + D * (d_rows - owners.each(mean)) ** 2 / 2
        missed = weights @ mean + _moved(weights) @ bounds - d_target
        value = cost_of_k(problem) * u[-1] + owners.each(weights) @ own
        value -= at.nu * target + at.y @ slack
        value += question.satisficing * missed**2 / (2 * stiffness.compliance)
        value += stiffness.prox @ (u - at.u) ** 2 / 2
        linear, *changes = constraints.parts(d_slack)
        for (mu, reciprocal, size), ds in zip(cones, changes, strict=True):
            along = reciprocal @ ds
            # The determinant's relative change.
            growth = 2 * along + (ds[0] ** 2 - ds[1:] @ ds[1:]) / size
            value += mu * (along - jnp.log1p(growth) / 2)
        return value + stiffness.constraints.linear @ linear**2 / 2

    return merit


def _solver(problem: Problem, at: Iterate, stiffness: Stiffness) -> Callable[..., Array]:
    """The Newton system's solution, refined against the operator that it is given."""
    system = newton.system(problem, at, stiffness)

    def solve(operator: Callable[[Array], Array], rhs: Array) -> Array:
        def refine(_: Array, found: Array) -> Array:
            return found + system.solve((rhs - operator(found))[:, None])[:, 0]

        return loops.fori_loop(0, _REFINEMENTS, refine, jnp.zeros_like(rhs))

    return solve


def _posed(instance: Instance, solution: Solution) -> Problem:
    question = instance.question.loosened(solution.radius > 0, solution.radius)
    return pose(instance._replace(question=question), solution.frame)


def _ridge_gradient(problem: Problem, solution: Solution, u: Array) -> Array:
    """The ridge's part in the Lagrangian's gradient."""
    return ridge_weight(problem, u, solution.sizes.objective) * problem.ridge_gradient(u)


@in_context
def implicit(satisficing: bool, ridged: bool, instance: Instance, solution: Solution) -> Values:
    unique = (solution.radius > 0) | ~(satisficing & (solution.k == 0))
    counts = has_answer(solution.status) & jnp.isfinite(solution.k) & unique
    # Selecting, unlike multiplying by zero, keeps a failed member's NaN out of shared gradients.
    problem = _posed(trees.where(counts, instance, jax.lax.stop_gradient(instance)), solution)
    fixed, at = jax.lax.stop_gradient(problem), solution.at
    stiffness = _stiffness(fixed, solution)
    merit, solve = _merit(problem, solution, stiffness), _solver(fixed, at, stiffness)

    def stationarity(u: Array) -> Array:
        return jax.grad(merit)(u) + _ridge_gradient(problem, solution, u)

    def tangent_solve(operator: Callable[[Array], Array], rhs: Array) -> Array:
        return jax.lax.custom_linear_solve(operator, rhs, solve, solve)

    u = jax.lax.custom_root(stationarity, at.u, lambda _, guess: guess, tangent_solve)
    value = _envelope(merit, u, at.u) - _ridge_gradient(fixed, solution, at.u) @ (u - at.u)
    k = jnp.where(solution.radius > 0, (solution.k > 0) * u[-1], value) if satisficing else u[-1]
    return trees.keep(counts, (problem.decision(u), k, value))


def _envelope(merit: Callable[[Array], Array], u: Array, found: Array) -> Array:
    """`Q` at its stationary point. What is left of its gradient at the iterate is taken out."""
    return merit(u) - jax.lax.stop_gradient(jax.grad(merit)(found)) @ (u - found)


@stored
@on_auto_axes
def check(solution: Solution, instance: Instance, cotangent: Array) -> Check:
    """A row that is clearly active or clearly idle gives the same derivative at any stiffness. One at a
    kink does not, nor does a direction in which the solution is not unique."""
    problem, at, sizes = _posed(instance, solution), solution.at, solution.sizes
    rhs = jnp.pad(cotangent @ solution.frame.basis, (0, at.u.size - cotangent.size))

    def adjoint(factor: Array) -> tuple[Array, Array]:
        stiffness = _stiffness(problem, solution, factor)
        gradient = jax.grad(_merit(problem, solution, stiffness))
        ridge = functools.partial(_ridge_gradient, problem, solution)
        _, operator = jax.linearize(lambda u: gradient(u) + ridge(u), at.u)
        found = _solver(problem, at, stiffness)(operator, rhs)
        return found / sizes.radius, (operator(found) - rhs) * sizes.radius

    (found, stiffer), (left, _) = jax.lax.map(adjoint, jnp.array([1.0, _STIFFER]))
    size = positive_or(jnp.linalg.norm(rhs * sizes.radius), 1.0)
    residual = jnp.linalg.norm(left) / size
    scale = jnp.linalg.norm(found) + _CHANGE * size / sizes.force(at.nu)
    trusted = is_solved(solution.status) & (solution.error <= _GAP) & (residual <= _RESIDUAL)
    trusted &= jnp.linalg.norm(found - stiffer) <= _CHANGE * scale
    trusted &= ~(problem.question.satisficing & (solution.k == 0))
    return Check(jnp.where(has_answer(solution.status), residual, jnp.nan), trusted)
