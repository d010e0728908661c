"""The tests behind each status. They see only the original data and an unscaled point.

With the residuals `r = Ax + s - b` and `d = Px + Aᵀy + c`, a point is a solution when

    abs(r_i) <= tol (abs(b) + abs(A) abs(x))_i,
    abs(d_j) <= tol (abs(c) + abs(P) abs(x) + abs(A)ᵀ abs(y))_j,

and `abs(gap) + abs(yᵀr) + abs(xᵀd)`, which estimates the objective's error, is small beside the
objective. The first two are the componentwise backward errors of Oettli and Prager: each row meets
only its own terms, so no choice of units can change the outcome. A cone's rows are judged as
`Group.sizes` says. The combination of columns nearest to the null space is tested as one more.

A row such as `x_j >= 0` has no terms left at its solution, so `least_size` gives it a size.
"""

import abc
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrs.conic import collinear
from jaxrs.conic.balance import Rotation
from jaxrs.conic.certificates import Certificate, Proofs
from jaxrs.conic.magnitudes import Magnitudes
from jaxrs.conic.problem import Point, Problem, Scales
from jaxrs_kernels import trees
from jaxrs_kernels.blocks import positive_or

# The estimate of the objective's error may be this many times the tolerance.
OBJECTIVE_ALLOWANCE = 3.0
# An objective is judged against at least this much, or this share of its terms if that is less.
OBJECTIVE_FLOOR = 1e-2
# What rounding can leave of the largest term in a program, after a linear solve.
_ROUNDING = {"float64": 1e-12, "float32": 1e-6}
# The most rounding that an objective may pass for zero in. Ordinary ones would be lost in float32's.
_LARGEST_ZERO = {"float64": float("inf"), "float32": OBJECTIVE_FLOOR}
_NULL_ALLOWANCE = 100.0  # the tolerances that a nearly null direction gets
_UNSEEN = 100.0  # tolerances of the objective, for what no multiplier shows


class Errors(NamedTuple):
    """Relative errors of a point; it is solved when all of them are within the tolerance."""

    primal: Array
    dual: Array
    gap: Array
    objective: Array  # the value
    progress: Array  # an error that falls steadily, by which a stall is told
    repair: Array  # what the criteria added to a variable, so that their promise holds


class Criteria(abc.ABC):
    """What a point must satisfy to end the iterations."""

    certifies = True  # whether the problem can be infeasible or unbounded

    @abc.abstractmethod
    def errors(self, problem: Problem, point: Point, tol: Array) -> Errors: ...

    def certificate(self, problem: Problem, ray: Point) -> Certificate:
        """What a ray proves; by default nothing."""
        return Certificate(ray, jnp.asarray(False), jnp.asarray(False))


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

    def __init__(
        self,
        problem: Problem,
        scales: Scales,
        rotation: Rotation | None = None,
        proofs: Proofs | None = None,
    ):
        self.scales, self.data, self.proofs = scales, Magnitudes(problem, scales), proofs
        A, rows, self.certifies = self.data.A, self.data.rows, proofs is not None
        self.rotation = rotation or Rotation()
        self.rotated = self.rotation.matrix(A).map(jnp.abs)
        self.near_null = v = collinear.least_seen(problem, self.data)
        self.null_image = trees.norm(rows * (A @ v))
        self.null_curvature = jnp.abs(problem.system.quadratic(v))

    def errors(self, problem: Problem, point: Point, tol: Array) -> Errors:
        data, unit = self.data, self.scales.unit
        x, s, y, b, c = map(trees.flat, (*point, problem.b, problem.c))
        ax, aty, px = data.A @ x, data.A.T @ y, problem.system.quadratic(x)
        primal, dual = ax + s - b, px + aty + c
        row_terms = self.rotated @ jnp.abs(x)
        column_terms = data.column_terms(y) + data.curvature_terms(x)
        rows, columns = data.rows, data.columns
        largest_row = trees.largest(rows * row_terms)
        largest_column = trees.largest(columns * column_terms)
        b_size, c_size = data.uniform(jnp.abs(b)), jnp.abs(c)
        least_row = least_size(rows * b_size, largest_row, largest_column, tol)
        least_column = least_size(columns * c_size, largest_column, largest_row, tol)
        # Terms that cancel, as they do far along a ray, must not pass for size.
        net_rows = trees.largest(rows * ax) + unit
        net_columns = trees.largest([columns * aty, columns * px]) + unit
        sizes = jnp.abs(self.rotation(b)) + row_terms + least_row / rows
        sizes = data.layout.each(data.cones, "sizes", sizes)
        of_rows = [ratio(self.rotation(primal), sizes), ratio(primal, b_size + net_rows / rows)]

        v, eps, own = self.near_null, jnp.finfo(x.dtype).eps, c_size + column_terms
        along = jnp.abs(c @ v) + self.null_image * (trees.norm(y / rows) + least_column)
        along += self.null_curvature @ jnp.abs(x)
        along = _NULL_ALLOWANCE * along + 20 * eps / tol * (jnp.abs(v) @ own)
        of_columns = [ratio(dual, own + least_column / columns), ratio(v @ dual, along)]
        of_columns.append(ratio(dual, c_size + net_columns / columns))

        curvature, linear = x @ px, c @ x
        objective = 0.5 * curvature + linear
        terms = jnp.abs(y) @ (b_size + data.uniform(row_terms)) + jnp.abs(x) @ own
        natural = terms + least_row * least_column
        size = jnp.maximum(jnp.abs(objective), OBJECTIVE_FLOOR * jnp.minimum(1.0, natural))
        error = jnp.abs(curvature + linear + b @ y) + jnp.abs(y @ primal) + jnp.abs(x @ dual)
        magnitudes = jnp.abs(b) + self.rotation.magnitudes(row_terms)
        unpooled = jnp.abs(y) @ magnitudes + jnp.abs(x) @ (c_size + data.curvature_terms(x))
        # Only an objective that is zero to rounding is excused what rounding leaves of its terms.
        rounding = 4 * eps * unpooled
        is_zero = (jnp.abs(objective) <= rounding) & (rounding <= _LARGEST_ZERO[x.dtype.name])
        rounding = jnp.where(is_zero, rounding, jnp.minimum(rounding, _UNSEEN * tol * size))
        breach = jnp.where(data.layout.inequality, ax - b, jnp.abs(primal))
        breach -= is_zero * _ROUNDING[x.dtype.name] * magnitudes
        unseen = jnp.max(breach * self._prices(own, c + px), initial=0.0)
        gap = ratio(error, OBJECTIVE_ALLOWANCE * size + rounding / tol)
        gap = jnp.maximum(gap, ratio(unseen, _UNSEEN * size))
        worst = trees.largest(of_rows), trees.largest(of_columns), gap
        return Errors(*worst, objective, trees.largest(worst), jnp.zeros_like(gap))

    def _prices(self, terms: Array, gradient: Array) -> Array:
        """For a broken row, which may have no multiplier yet: the most that its columns' terms allow."""
        data, tiny = self.data, jnp.finfo(terms.dtype).tiny
        # The multipliers of a degenerate program can be far larger than any cost calls for.
        most = _UNSEEN * trees.largest(data.columns * gradient) / data.columns
        shares = data.uniform(data.A.row_maxima(1 / (jnp.minimum(terms, most) + tiny)))
        return 1 / positive_or(shares, jnp.inf)

    def can_fall(self, problem: Problem, point: Point, tol: Array) -> Array:
        """Whether collinear columns hide an objective that is clearly lower than this solution's."""
        share = _NULL_ALLOWANCE * tol
        size = jnp.maximum(jnp.abs(problem.objective(point.x)), OBJECTIVE_FLOOR)
        return (
            collinear.hidden_fall(problem, self.data, point, self.scales.unit, share) > share * size
        )

    def in_range(self, problem: Problem, point: Point, tol: Array) -> Array:
        """Whether no loss of a cone was cut off at this solution."""
        terms = self.data.size @ jnp.abs(point.x) + self.scales.unit / self.data.rows
        allowed = self.data.layout.split(tol * (terms + jnp.abs(trees.flat(problem.b))))
        parts = zip(problem.cones, point.s, allowed, strict=True)
        return jnp.all(jnp.array([cone.holds(*rest) for cone, *rest in parts], bool))

    def certificate(self, problem: Problem, ray: Point) -> Certificate:
        assert self.proofs is not None
        return self.proofs.examine(problem.c, ray)
