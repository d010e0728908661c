"""Proofs that a program has no solution, each held against its own terms.

    infeasible:   Aᵀy = 0,   bᵀy < 0,   y in the dual cone
    a ray:        Px = 0,    Ax + s = 0,   cᵀx < 0,   s in the cone

Let the gain be `-bᵀy` over `abs(b)ᵀ abs(y)`. Each entry of `Aᵀy` must be far smaller than the gain
times that entry of `abs(A)ᵀ abs(y)`. The proof is then exact for a matrix whose every entry differs
from that of `A` by so small a share of itself, whatever the units and however large a solution
might be. A ray is judged in the same way.

Iterates approach a certificate plus a bounded part, which fails this test wherever it stands alone.
So the entries that meet a failing row are set to zero, until no row fails or nothing is left.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxrs.conic.problem import Point, Problem, Scales
from jaxrs.conic.systems.general import General
from jaxrs_kernels import loops, trees

# The share of its own terms that an equation of a certificate may miss by, at a gain of one.
_CERTAINTY = {"float64": 1e-8, "float32": 1e-4}
# An entry this far below its row and its column, after equilibration, may be a zero's rounding.
_NOISE = {"float64": 1e-13, "float32": 1e-6}


class Certificate(NamedTuple):
    ray: Point
    infeasible: Array
    descending: Array


class Magnitudes:
    """A program's matrices in absolute value, on flat vectors, with its equilibration."""

    def __init__(self, problem: Problem, scales: Scales):
        system = problem.system
        assert isinstance(system, General)
        self.A, self.P, self.layout, self.cones = system.A, system.P, system.layout, problem.cones
        self.rows, self.columns = self.layout.join(scales.rows), scales.columns
        self.size = self.A.map(jnp.abs)
        self.curvature = None if self.P is None else self.P.map(jnp.abs)

    def uniform(self, magnitudes: Array) -> Array:
        return self.layout.each(self.cones, "uniform", magnitudes)

    def row_terms(self, x: Array) -> Array:
        return self.uniform(self.size @ jnp.abs(x))

    def column_terms(self, y: Array) -> Array:
        return self.size.T @ self.uniform(jnp.abs(y))

    def curvature_terms(self, x: Array) -> Array:
        return jnp.zeros_like(x) if self.curvature is None else self.curvature @ jnp.abs(x)


def gain(data: Array, ray: Array) -> Array:
    """How surely `data·ray` is negative: its share of its own terms."""
    return -(data @ ray) / jnp.maximum(jnp.abs(data) @ jnp.abs(ray), jnp.finfo(ray.dtype).tiny)


def allowance(gain: Array) -> Array:
    """The share of its terms that each equation may miss by; negative if the gain is rounding."""
    eps = jnp.finfo(gain.dtype).eps
    share = jnp.maximum(_CERTAINTY[gain.dtype.name] * gain, 20 * eps)
    return jnp.where(gain > eps ** (2 / 3), share, -1.0)


def _pruned(
    ray: Array, data: Array, suspected: Array, failing: Callable[[Array, Array], Array]
) -> tuple[Array, Array]:
    """The ray without the entries that `failing(ray, allowance)` marks, and whether it proves."""

    def prune(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        ray = state[0]
        allowed = allowance(gain(data, ray))
        dropped = failing(ray, allowed) & (ray != 0)
        alive = state[2] & (allowed > 0)
        return jnp.where(dropped, 0.0, ray), alive & jnp.any(dropped), alive

    ray, going, proven = loops.while_loop(lambda s: s[1], prune, (ray, suspected, suspected))
    return ray, proven & ~going


def examine(data: Magnitudes, problem: Problem, ray: Point, unit: Array) -> Certificate:
    """Whether a part of `ray` is one of the two certificates. Its `s` and `y` are in their cones."""
    A, rows, columns, layout = data.A, data.rows, data.columns, data.layout
    x, s, y, b, c = map(trees.flat, (*ray, problem.b, problem.c))
    noise, curved = _NOISE[x.dtype.name], problem.system.quadratic
    inequality = layout.inequality
    # Rounding noise in A neither spoils a proof nor is a reason to drop an entry.
    real = A.map(lambda a, row, column: a * (jnp.abs(a * row * column) > noise), rows, columns)
    size = real.map(jnp.abs)

    def suspected(descent: Array, residual: Array) -> Array:
        """A cheap test in norm."""
        return unit * residual < _CERTAINTY[x.dtype.name] ** 0.5 * descent

    def failing_multipliers(y: Array, allowed: Array) -> Array:
        missed = jnp.abs(real.T @ y) > allowed * (size.T @ layout.each(data.cones, "beside", y))
        return layout.each(data.cones, "dropped", size @ missed.astype(y.dtype) > 0, y) > 0

    def slack(x: Array) -> Array:
        """An inequality's is found afresh; a cone keeps its own while it has a variable left."""
        kept = jnp.where(data.uniform(size @ jnp.abs(x)) > 0, s, 0.0)
        return jnp.where(inequality, jnp.maximum(-(real @ x), 0.0), kept)

    def failing_variables(x: Array, allowed: Array) -> Array:
        missed = jnp.abs(real @ x + slack(x)) > allowed * data.uniform(size @ jnp.abs(x))
        not_flat = jnp.abs(curved(x)) > allowed * data.curvature_terms(x)
        touched = size.T @ data.uniform(missed.astype(x.dtype))
        return touched + data.curvature_terms(not_flat.astype(x.dtype)) > 0

    residual = trees.largest(columns * (A.T @ y))
    y, infeasible = _pruned(y, b, suspected(-b @ y, residual), failing_multipliers)
    residual = trees.largest([rows * (A @ x + s), columns * curved(x)])
    x, descending = _pruned(x, c, suspected(-c @ x, residual), failing_variables)
    return Certificate(Point(x, layout.split(slack(x)), layout.split(y)), infeasible, descending)
