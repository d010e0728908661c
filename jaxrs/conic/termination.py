"""The tests behind each status. They see only the original data and an unscaled point."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrs.conic.problem import Point, Problem, Scales
from jaxrs_kernels import trees
from jaxrs_kernels.trees import Tree

# The estimate of the objective's error may be this many times the tolerance.
_OBJECTIVE_ALLOWANCE = 3.0


class Errors(NamedTuple):
    """Relative errors of a point; it is solved when all three are within the tolerance."""

    primal: Array
    dual: Array
    gap: Array
    objective: Array  # the value, for display

    @property
    def worst(self) -> Array:
        worst = jnp.maximum(jnp.maximum(self.primal, self.dual), self.gap)
        return jnp.where(jnp.isnan(worst), jnp.inf, worst)


def _relative(residual: Tree, data: Tree, terms: list[Tree], scale: Tree, unit: Array) -> Array:
    """The largest residual, entry by entry, both as given and after equilibration.

    An entry of the data relaxes only its own row, so one loose bound hides no other violation.
    """
    plain = 1 + trees.largest(terms)
    scaled = unit + trees.largest([trees.multiply(scale, term) for term in terms])

    def ratio(r: Array, d: Array, e: Array) -> Array:
        return r / (jnp.abs(d) + jnp.minimum(plain, scaled / e))

    return trees.largest(jax.tree.map(ratio, residual, data, scale))


def errors(problem: Problem, scales: Scales, point: Point) -> Errors:
    x, s, y = point
    system, b, c = problem.system, problem.b, problem.c
    ax, px, aty = system.matvec(x), system.quadratic(x), system.rmatvec(y, x)
    primal = trees.add(ax, trees.subtract(s, b))
    dual = trees.add(px, trees.add(aty, c))
    curvature, linear = trees.dot(x, px), trees.dot(c, x)
    objective = 0.5 * curvature + linear
    # Small residuals alone do not bound the objective's error when x or y is large.
    gap = jnp.abs(curvature + linear + trees.dot(b, y))
    gap += jnp.abs(trees.dot(y, primal)) + jnp.abs(trees.dot(x, dual))
    return Errors(
        _relative(primal, b, [ax], scales.rows, scales.unit),
        _relative(dual, c, [px, aty], scales.columns, scales.unit),
        gap / (_OBJECTIVE_ALLOWANCE * jnp.maximum(scales.floor, jnp.abs(objective))),
        objective,
    )


def _certainty(dtype: jnp.dtype) -> float:
    """A certificate rules out every solution smaller than the data's own size over this."""
    return 1e-8 if dtype == jnp.float64 else 1e-4


def _beyond_rounding(data: Tree, ray: Tree) -> Array:
    """`-data·ray`, less what rounding could account for."""
    terms = trees.multiply(data, ray)
    size = jnp.asarray(sum(jnp.sum(jnp.abs(t)) for t in jax.tree.leaves(terms)))
    return -trees.dot(data, ray) - 100 * jnp.finfo(jnp.result_type(float)).eps * size


def proves_infeasible(problem: Problem, scales: Scales, y: Tree) -> Array:
    """Whether `y`, in the dual cone, has `Aᵀy = 0` and `bᵀy < 0`."""
    gain = _beyond_rounding(problem.b, y)
    pull = problem.system.rmatvec(y, problem.c)
    leak = scales.unit * trees.largest(trees.multiply(scales.columns, pull))
    return (gain > 0) & (leak <= _certainty(leak.dtype) * gain)


def proves_ray(problem: Problem, scales: Scales, x: Tree, s: Tree) -> Array:
    """Whether `x`, with `s` in the cone, has `Px = 0`, `Ax + s = 0` and `cᵀx < 0`."""
    gain = _beyond_rounding(problem.c, x)
    rows = trees.multiply(scales.rows, trees.add(problem.system.matvec(x), s))
    curvature = trees.multiply(scales.columns, problem.system.quadratic(x))
    leak = scales.unit * trees.largest([rows, curvature])
    return (gain > 0) & (leak <= _certainty(leak.dtype) * gain)
