"""The Newton system of the barrier problem, with every sample's own unknowns eliminated.

With multipliers `λ` on the rows, `ν` on the target and `y` on the constraints, the central path is

    cost + Σ w λ ∇row + Aᵀy = 0,     Σ λ = ν for each sample,     λ (υ - row) = μ,
    Σ w υ + t = τ,     ν t = μ,     Au + s = b,     s ∘ y = μ share.

Let `D = λ / (υ - row)`. Once `υ`, `λ`, `t`, `s` and `y` are eliminated, a step in `u` solves a dense
system. Its matrix is the losses' curvature, plus the spread of each sample's gradients under `D`, plus
`AᵀWA`, plus one term for the target. Where there is no target, `ν = 1`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxrs.satisficing.exact import parts
from jaxrs.satisficing.exact.constraints import Scaling
from jaxrs.satisficing.exact.pool import Owners, Point, Pool, Rows, transposed
from jaxrs.satisficing.exact.problem import Problem
from jaxrs_kernels import blocks, lapack
from jaxrs_kernels.blocks import positive_or

# A row's multiplier stays within this factor of the barrier's own.
_NEAR = 1e3
# Curvature in every direction, in units of μ, so that one which nothing else sees has a bounded step.
_PROX = 0.1
# An equality's penalty, in the size of the Lagrangian's terms, is this many times that size over μ, and
# within these bounds. So its multiplier converges faster than μ falls, and the matrix keeps six digits.
_PENALTY, _PENALTY_RANGE = 100.0, (1e4, 1e10)
_LARGE = 100.0  # beyond this size of the decision the penalty fades, as the other curvatures do
_LOST_DIGITS = 8  # roundings of the diagonal, which a subtraction of moments may lose


class Iterate(NamedTuple):
    u: Float[Array, " u"]
    target: Array  # one that the iterate meets; where the question has none, a variable
    s: Float[Array, " constraints"]
    pool: Pool
    point: Point
    multipliers: Rows  # λ; zero for a scenario that has just joined
    nu: Array  # ν, the target's multiplier
    y: Float[Array, " constraints"]
    mu: Array
    ridge: Array  # its weight, which is held for a step


class Stiffness(NamedTuple):
    """The multipliers, and how much each changes for a change in its row."""

    multipliers: Rows
    nu: Array
    rows: Rows  # D
    constraints: Scaling
    compliance: Array  # of the target, for a change in ν
    prox: Float[Array, " u"]


def stiffness_at(problem: Problem, at: Iterate, force: Array, radius: Array) -> Stiffness:
    """`force` is the size of the Lagrangian's terms, and `radius` that of each variable."""
    slack, central = at.point.target_slack, at.mu / at.point.target_slack

    def near(multiplier: Array, central: Array) -> Array:
        return jnp.clip(positive_or(multiplier, central), central / _NEAR, central * _NEAR)

    multipliers, nu = near(at.multipliers, central * at.point.shares), near(at.nu, central)
    D = multipliers / (at.point.slacks * slack)
    penalty = force * jnp.clip(_PENALTY * force / at.mu, *_PENALTY_RANGE)
    penalty /= jnp.max(radius[: problem.n_x] / _LARGE, initial=1.0) ** 2
    constraints = problem.constraints.weights(at.s, at.y, penalty)
    compliance = problem.weights @ (1 / Owners(at.pool, problem.weights).total(D)) + slack / nu
    return Stiffness(multipliers, nu, D, constraints, compliance, _PROX * at.mu / radius**2)


class System(NamedTuple):
    root: Float[Array, "u u"]  # Cholesky's factor, of the matrix with a diagonal of ones
    scale: Float[Array, " u"]
    target: Float[Array, " u"]  # the gradient of Σ w υ

    def solve(self, rhs: Float[Array, "u columns"]) -> Float[Array, "u columns"]:
        scale = self.scale[:, None]
        return scale * lapack.cho_solve(self.root, scale * rhs)


def gradient(problem: Problem, pool: Pool, slopes: Rows, multipliers: Rows) -> Float[Array, " u"]:
    """`Σ w λ ∇row`."""
    multipliers = multipliers * Owners(pool, problem.weights).each(problem.weights)
    pulled = transposed(problem, pool, multipliers * slopes) @ problem.linear
    return pulled.at[-1].add(-multipliers @ pool.cost)


def _moments(
    part: parts.Part, at: Iterate, stiffness: Stiffness
) -> tuple[Float[Array, "n_z+2 n_z+2"], Float[Array, " n_z+2"]]:
    """On `(θ, k)`: the second moments of the gradients, less their means' products; and the mean."""
    problem, pool = part.problem, part.pool(at.pool)
    rows = stiffness.rows, at.point.slopes, stiffness.multipliers * at.point.curvatures
    (D, slopes, curvature), weights = (part.rows(at.pool, v) for v in rows), problem.weights
    owners = Owners(pool, weights)
    points = owners.each(problem.points) + problem.move_scale[:, None] * pool.moves
    points, tilt = jnp.vstack([points, jnp.ones_like(D)]), D * slopes
    sums = owners.total(jnp.vstack([points * tilt[None], -D * pool.cost, D]))
    total, mean = sums[-1], sums[:-1] / sums[-1:]

    weight = owners.each(weights)
    scaled = points * jnp.sqrt((tilt * slopes + curvature) * weight)[None]
    moments, border = scaled @ scaled.T, -transposed(problem, pool, tilt * pool.cost * weight)
    corner = (D * pool.cost**2) @ weight
    moments = jnp.block([[moments, border[:, None]], [border[None], corner[None, None]]])
    # What the subtraction may have lost to rounding is put back on the diagonal.
    lost = _LOST_DIGITS * jnp.finfo(total.dtype).eps * jnp.diag(moments)
    return moments + jnp.diag(lost) - (mean * (total * weights)[None]) @ mean.T, mean @ weights


def system(
    problem: Problem, at: Iterate, stiffness: Stiffness, further: Array | float = 0.0
) -> System:
    """`further` is more curvature, on `(θ, k)`."""
    moments, mean = parts.summed(lambda part: _moments(part, at, stiffness), problem)
    lift = jnp.vstack([problem.linear, jnp.eye(problem.linear.shape[1])[-1]])
    target, constraints = mean @ lift, problem.constraints
    matrix = lift.T @ (moments + further) @ lift
    matrix += constraints.A.T @ constraints.weighed(stiffness.constraints, constraints.A)
    matrix += jnp.outer(target, target * problem.question.satisficing / stiffness.compliance)
    matrix += jnp.diag(stiffness.prox) + at.ridge * problem.ridge_hessian()
    scale = jax.lax.rsqrt(positive_or(jnp.diag(matrix), 1.0))
    return System(blocks.cholesky(matrix * jnp.outer(scale, scale)), scale, target)
