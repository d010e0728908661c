"""The tests behind each status. They see only the original data and an unscaled point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrs.conic.problem import Point, Problem, Scales
from jaxrs_kernels import trees

# The estimate of the objective's error may be this many times the tolerance.
_OBJECTIVE_ALLOWANCE = 3.0
# A certificate rules out every solution smaller than the data's own size over this.
_CERTAINTY = {"float64": 1e-8, "float32": 1e-4}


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


def _relative(residual: Array, data: Array, size: Array, scale: Array, unit: Array) -> Array:
    """The residual relative to the data, entry by entry, both as given and after equilibration.

    An entry of the data relaxes only its own row, so one loose bound hides no other violation.
    """
    plain, scaled = 1 + trees.largest(size), unit + trees.largest(scale * size)
    return jnp.abs(residual) / (jnp.abs(data) + jnp.minimum(plain, scaled / scale))


def _proves(data: Array, ray: Array, leak: Array) -> Array:
    """Whether `data·ray < 0`, beyond rounding, and by far more than the ray's scaled violation."""
    gain = -data @ ray - 100 * jnp.finfo(ray.dtype).eps * (jnp.abs(data) @ jnp.abs(ray))
    return (gain > 0) & (leak <= _CERTAINTY[ray.dtype.name] * gain)


def examine(problem: Problem, scales: Scales, point: Point) -> tuple[Errors, Array, Array]:
    """A point's errors as a solution, and whether it is one of the two certificates.

    Infeasibility needs `Aᵀy = 0` and `bᵀy < 0`. A ray of descent needs `Px = 0`, `Ax + s = 0` and
    `cᵀx < 0`. The method vouches that `s` and `y` are in their cones.
    """
    system, unit = problem.system, scales.unit
    products = system.matvec(point.x), system.quadratic(point.x), system.rmatvec(point.y, point.x)
    ax, px, aty = map(trees.flat, products)
    x, s, y = map(trees.flat, point)
    b, c, rows, columns = map(trees.flat, (problem.b, problem.c, scales.rows, scales.columns))
    primal, dual = ax + s - b, px + aty + c
    curvature, linear = x @ px, c @ x
    objective = 0.5 * curvature + linear
    # Small residuals alone do not bound the objective's error when x or y is large.
    gap = jnp.abs(curvature + linear + b @ y) + jnp.abs(y @ primal) + jnp.abs(x @ dual)
    forces = jnp.maximum(jnp.abs(px), jnp.abs(aty))
    errors = Errors(
        system.primal_size(_relative(primal, b, ax, rows, unit)),
        system.dual_size(_relative(dual, c, forces, columns, unit), problem.c),
        gap / (_OBJECTIVE_ALLOWANCE * jnp.maximum(scales.floor, jnp.abs(objective))),
        objective,
    )
    infeasible = _proves(b, y, unit * trees.largest(columns * aty))
    descending = _proves(c, x, unit * trees.largest([rows * (ax + s), columns * px]))
    return errors, infeasible, descending
