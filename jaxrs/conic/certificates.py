"""Proofs that a program has no solution, checked on the user's own data.

    infeasible:   Aᵀy = 0,   bᵀy < 0,   y in the dual cone
    a ray:        Px = 0,    -Ax in the cone,   cᵀx < 0

Let the gain be `-bᵀy` over `abs(b)ᵀ abs(y)`. Each entry of `Aᵀy` must be far smaller than the gain
times that entry of `abs(A)ᵀ abs(y)`. The proof is then exact for a matrix whose every entry differs
from that of `A` by so small a share of itself, whatever the units and however large a solution
might be. A ray is judged in the same way. A second-order cone's first two rows are taken as their sum and
their difference, so that a cone's own changes of units do not matter either.

Iterates approach a certificate plus a bounded part, which fails this test wherever it stands alone.
So the entries that meet a failing row are set to zero, until no row fails or nothing is left. The scales
serve that search alone. The test that ends it takes no entry of the data for noise.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrs.conic.balance import Balance, Rotation
from jaxrs.conic.problem import Point, Problem, Scales
from jaxrs.conic.systems.general import General
from jaxrs.conic.systems.matrices import Matrix
from jaxrs_kernels import loops, trees
from jaxrs_kernels.blocks import positive_or
from jaxrs_kernels.trees import Tree

# The share of its own terms that an equation of a certificate may miss by, at a gain of one.
_CERTAINTY = {"float64": 1e-8, "float32": 1e-4}
# An entry this far below its row and its column, after equilibration, may be a zero's rounding.
_NOISE = {"float64": 1e-13, "float32": 1e-6}
_REPAIRS = 4  # each leaves only the rounding in the bounds' own rows


class Certificate(NamedTuple):
    ray: Point
    infeasible: Array
    descending: Array


def _allowance(data: Array, ray: Array, sizes: Array) -> Array:
    """The share of its terms that each equation may miss by; negative if the gain is rounding."""
    limits = jnp.finfo(ray.dtype)
    gain = -(data @ ray) / jnp.maximum(jnp.abs(data) @ sizes, limits.tiny)
    share = jnp.maximum(_CERTAINTY[ray.dtype.name] * gain, 20 * limits.eps)
    return jnp.where(gain > limits.eps ** (2 / 3), share, -1.0)


def _searched(
    ray: Tree, suspected: Array, step: Callable[[Tree], tuple[Tree, Array, Array]]
) -> tuple[Tree, Array]:
    """The last ray, and whether it proves. `step` gives the next, whether to go on, and that test."""
    start = ray, suspected, suspected & False
    ray, _, proven = loops.while_loop(lambda state: state[1], lambda state: step(state[0]), start)
    return ray, proven


class Proofs:
    """The searches and their tests, for a problem as its user gave it.

    `scales` are those of its `balance`, and so are the iterates that a search starts from. What a search
    finds is in the user's rows.
    """

    def __init__(self, problem: Problem, scales: Scales, balance: Balance):
        system = problem.system
        assert isinstance(system, General)
        self.P, self.layout, self.cones = system.P, system.layout, problem.cones
        self.factors = 1.0 if balance.factors is None else balance.factors
        self.rows, self.columns = self.layout.join(scales.rows) * self.factors, scales.columns
        self.rotation, self.unit = balance.rotation or Rotation(), scales.unit
        self.A = self.rotation.matrix(system.A)
        self.b, self.size = self.rotation(self.layout.join(problem.b)), self.A.map(jnp.abs)
        # The cones that a sparse matrix could not rotate have their vectors rotated instead.
        self.rest = self.rotation.of_the_others(self.layout)

    def _each(self, method: str, *arrays: Array) -> Array:
        return self.layout.each(self.cones, method, *arrays)

    def _suspected(self, descent: Array, residuals: list[Array]) -> Array:
        """A cheap test in norm."""
        return (
            self.unit * trees.largest(residuals) < _CERTAINTY[descent.dtype.name] ** 0.5 * descent
        )

    def infeasibility(self, y: Array) -> tuple[Array, Array]:
        """From multipliers in the dual cone, a part of them, and whether it is a certificate."""
        A, rest, noise = self.A, self.rest, _NOISE[y.dtype.name]
        y = self.factors * self.rotation(y)

        def is_real(a: Array, row: Array, column: Array) -> Array:
            return jnp.abs(a * row * column) > noise

        def step(state: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array, Array]:
            y, repairs = state
            real = A.map(lambda a, *sides: a * is_real(a, *sides), self.rows, self.columns)
            sizes = rest.magnitudes(self._each("beside", rest(y)))
            allowed, residual = _allowance(self.b, y, sizes), A.T @ y
            unmet = ~(jnp.abs(residual) <= allowed * (self.size.T @ sizes))
            size = real.map(jnp.abs)
            missed = unmet & (jnp.abs(real.T @ y) > allowed * (size.T @ sizes))
            touched = rest.magnitudes(size @ missed.astype(y.dtype)) > 0
            dropped = (self._each("dropped", touched, rest(y)) > 0) & (rest(y) != 0)
            pruned, pruning = rest(jnp.where(dropped, 0.0, rest(y))), jnp.any(dropped)
            following = jnp.where(pruning, pruned, y + self._paid(real, unmet * residual))
            proven = (allowed > 0) & ~jnp.any(unmet)
            going = (allowed > 0) & ~proven & (repairs < _REPAIRS)
            return (jnp.where(proven, y, following), repairs + ~pruning), going, proven

        suspected = self._suspected(-self.b @ y, [self.columns * (A.T @ y)])
        (y, _), proven = _searched((y, jnp.zeros((), jnp.int32)), suspected, step)
        return self.rotation(y), proven

    def _paid(self, real: Matrix, residual: Array) -> Array:
        """Multipliers on the bounds of the variables, which cancel what tiny entries leave in `Aᵀy`."""
        layout, ones = self.layout, jnp.ones_like(residual)
        alone = real.map(lambda a: (a != 0) + 0 * a) @ ones == 1
        # Two for an equality, whose multiplier may have either sign.
        signs = alone * layout.gather(
            jnp.asarray(2 * layout.plan.equality + layout.plan.inequality)
        )

        def multiplier(a: Array, signs: Array, residual: Array) -> Array:
            usable = (a != 0) & (signs > (jnp.sign(a) == jnp.sign(residual)))
            return jnp.where(usable, -residual / a, 0.0)

        each = real.map(multiplier, signs, residual)
        counts = each.map(lambda v: (v != 0) + 0 * v).T @ jnp.ones_like(self.b)
        return each @ (1 / positive_or(counts, 1.0))

    def descent(self, c: Array, x: Array, s: Array) -> tuple[Array, Array, Array]:
        """From a direction and a slack in the cone: a part of it, its slack, and whether it is a ray."""
        A, rest, P = self.A, self.rest, self.P
        s = self.rotation(s) / self.factors

        def step(x: Array) -> tuple[Array, Array, Array]:
            allowed, terms = _allowance(c, x, jnp.abs(x)), rest.magnitudes(self.size @ jnp.abs(x))
            outside = self._each("outside", rest(-(A @ x)), rest(s), allowed * terms) > 0
            # A row with no variable left cannot be mended, but its cone can.
            outside |= self._each("uniform", outside & (terms == 0)) > 0
            failing, proven = self.size.T @ rest.magnitudes(outside + 0 * terms), ~jnp.any(outside)
            if P is not None:
                curvature = P.map(jnp.abs)
                curved = ~(jnp.abs(P @ x) <= allowed * (curvature @ jnp.abs(x)))
                failing, proven = failing + curvature @ (curved + 0 * x), proven & ~jnp.any(curved)
            dropped = (failing > 0) & (x != 0)
            going = (allowed > 0) & jnp.any(dropped)
            return jnp.where(dropped, 0.0, x), going, proven & (allowed > 0)

        residuals = [self.rows * (A @ x + s), *([] if P is None else [self.columns * (P @ x)])]
        x, proven = _searched(x, self._suspected(-c @ x, residuals), step)
        s = self.rotation(-(A @ x))
        return x, jnp.where(self.layout.inequality, jnp.maximum(s, 0.0), s), proven

    def examine(self, c: Array, ray: Point) -> Certificate:
        """Whether a part of `ray` is one of the two certificates. Its `s` and `y` are in their cones."""
        y, infeasible = self.infeasibility(trees.flat(ray.y))
        x, s, descending = self.descent(c, ray.x, trees.flat(ray.s))
        return Certificate(Point(x, *map(self.layout.split, (s, y))), infeasible, descending)
