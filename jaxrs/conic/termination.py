"""The tests behind each status. They see only the original data and an unscaled point.

With the residuals `r = Ax + s - b` and `d = Px + Aᵀy + c`, a point is a solution when

    abs(r_i) <= tol (abs(b) + abs(A) abs(x))_i,
    abs(d_j) <= tol (abs(c) + abs(P) abs(x) + abs(A)ᵀ abs(y))_j,

and `abs(gap) + abs(yᵀr) + abs(xᵀd)`, which estimates the objective's error, is small beside the
objective. The first two are the componentwise backward errors of Oettli and Prager: each row meets
only its own terms, so no choice of units can change the outcome. A cone's rows are judged together.

A row such as `x_j >= 0` has no terms left at its solution, so `least_size` gives it a size.
"""

import abc
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrs.conic import certificates
from jaxrs.conic.certificates import Certificate
from jaxrs.conic.problem import Point, Problem, Scales
from jaxrs_kernels import trees

# The estimate of the objective's error may be this many times the tolerance.
OBJECTIVE_ALLOWANCE = 3.0
# An objective is judged against at least this much, or this share of its terms if that is less.
OBJECTIVE_FLOOR = 1e-2
# What rounding can leave of the largest term in a program, after a linear solve.
_ROUNDING = {"float64": 1e-12, "float32": 1e-6}


class Errors(NamedTuple):
    """Relative errors of a point; it is solved when all of them are within the tolerance."""

    primal: Array
    dual: Array
    gap: Array
    objective: Array  # the value
    # The errors above can sit near one until the last digits settle. This one falls steadily.
    progress: Array
    repair: Array  # what the criteria added to a variable, so that their promise holds


class Criteria(abc.ABC):
    """What a point must satisfy to end the iterations."""

    certifies = True  # whether the problem can be infeasible or unbounded

    @abc.abstractmethod
    def errors(self, problem: Problem, point: Point, tol: Array) -> Errors: ...

    @abc.abstractmethod
    def certificate(self, problem: Problem, ray: Point) -> Certificate: ...


def ratio(residual: Array, size: Array) -> Array:
    """`abs(residual) / size`, where no residual is no error, even at no size."""
    return jnp.abs(residual) / jnp.maximum(size, jnp.finfo(size.dtype).tiny)


def least_size(data: Array, largest: Array, other: Array, tol: Array) -> Array:
    """The size of a row with no terms of its own, in equilibrated units.

    Whatever moves a variable off zero, or makes a program infeasible, is some entry of the `data`.
    So the smallest entry that is more than rounding sets the size, and no large one can. It is no
    more than the `largest` term of any row, unless that is rounding beside the `other` side's.
    """
    rounding = _ROUNDING[data.dtype.name]
    smallest = jnp.min(jnp.where(data > rounding * largest, data, jnp.inf), initial=jnp.inf)
    size = jnp.minimum(smallest, jnp.maximum(largest, rounding / tol * other))
    return jnp.maximum(size, rounding / tol * largest)


class Componentwise(Criteria):
    """The tests of the module's docstring, for a program with explicit matrices."""

    def __init__(self, problem: Problem, scales: Scales):
        self.scales, self.data = scales, certificates.Magnitudes(problem, scales)

    def errors(self, problem: Problem, point: Point, tol: Array) -> Errors:
        data, unit = self.data, self.scales.unit
        x, s, y, b, c = map(trees.flat, (*point, problem.b, problem.c))
        ax, aty, px = data.A @ x, data.A.T @ y, problem.system.quadratic(x)
        primal, dual = ax + s - b, px + aty + c
        pushes, pulls = data.row_terms(x), data.column_terms(y) + data.curvature_terms(x)
        rows, columns = data.rows, data.columns
        push, pull = trees.largest(rows * pushes), trees.largest(columns * pulls)
        b_size, c_size = data.uniform(jnp.abs(b)), jnp.abs(c)
        least_row = least_size(rows * b_size, push, pull, tol)
        least_column = least_size(columns * c_size, pull, push, tol)
        # Terms that cancel, as they do far along a ray, must not pass for size.
        net_push = trees.largest(rows * ax) + unit
        net_pull = trees.largest([columns * aty, columns * px]) + unit
        overall = (
            trees.largest(ratio(primal, b_size + net_push / rows)),
            trees.largest(ratio(dual, c_size + net_pull / columns)),
        )
        own = (
            trees.largest(ratio(primal, b_size + pushes + least_row / rows)),
            trees.largest(ratio(dual, c_size + pulls + least_column / columns)),
        )

        curvature, linear = x @ px, c @ x
        objective = 0.5 * curvature + linear
        terms = jnp.abs(y) @ (b_size + pushes) + jnp.abs(x) @ (c_size + pulls)
        natural = terms + least_row * least_column
        size = jnp.maximum(jnp.abs(objective), OBJECTIVE_FLOOR * jnp.minimum(1.0, natural))
        error = jnp.abs(curvature + linear + b @ y) + jnp.abs(y @ primal) + jnp.abs(x @ dual)
        rounding = 4 * jnp.finfo(x.dtype).eps * terms
        gap = ratio(error, OBJECTIVE_ALLOWANCE * size + rounding / tol)
        steady = ratio(error, OBJECTIVE_ALLOWANCE * (size + OBJECTIVE_FLOOR * unit**2))
        return Errors(
            jnp.maximum(own[0], overall[0]),
            jnp.maximum(own[1], overall[1]),
            gap,
            objective,
            trees.largest([*overall, steady]),
            jnp.zeros_like(gap),
        )

    def certificate(self, problem: Problem, ray: Point) -> Certificate:
        return certificates.examine(self.data, problem, ray, self.scales.unit)
