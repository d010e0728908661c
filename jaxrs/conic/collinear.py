"""Directions of `x` that the constraints and the curvature hardly see.

Nearly collinear columns can each pass the dual test while a combination `v` of them has a slope that
no small change in `y` explains. The optimum is then far along `v`, and can be lower by any amount.
"""

import jax.numpy as jnp
from jax import Array

from jaxrs.conic.magnitudes import Magnitudes
from jaxrs.conic.problem import Point, Problem
from jaxrs.conic.systems.general import General
from jaxrs_kernels import loops, trees
from jaxrs_kernels.blocks import positive_or

# The singular value, after equilibration, below which all directions count alike.
_NEARLY_NULL = {"float64": 1e-6, "float32": 1e-4}
_ROUNDINGS = 4  # of a slope's terms


def _inverse_iteration(problem: Problem, rows: Array, columns: Array, start: Array) -> Array:
    """The part of `start` that `diag(rows) A` and `P` see least; zero if that overflows.

    Conjugate gradients never form `AᵀA`, so in float32 they see singular values that its factors lose.
    """
    system = problem.system
    assert isinstance(system, General)
    factor = system.factor if columns.dtype == jnp.float64 else system.iterative
    shift = (_NEARLY_NULL[columns.dtype.name] / columns) ** 2
    solve = factor(problem.metric(system.layout.split(rows)), shift)

    def iterate(_: Array, v: Array) -> Array:
        v = solve(v / columns**2)
        return v / trees.largest(v / columns)

    v = loops.fori_loop(0, 3, iterate, columns * start)
    return trees.keep(trees.all_finite(v), v)


def least_seen(problem: Problem, data: Magnitudes) -> Array:
    """A direction for the iterations to resolve, where a factorisation gives one cheaply."""
    columns, system = data.columns, problem.system
    if not (isinstance(system, General) and system.fits and columns.dtype == jnp.float64):
        return jnp.zeros_like(columns)
    start = jnp.cos(jnp.arange(columns.size, dtype=columns.dtype))
    return _inverse_iteration(problem, data.rows, columns, start)


def hidden_fall(
    problem: Problem, data: Magnitudes, point: Point, unit: Array, share: Array
) -> Array:
    """How far the objective can still fall along a direction that the active rows hardly see.

    An inequality is active if it has this `share` of the largest multiplier, and the others limit the
    step. A slope does not count if it is rounding, or if a change in `y` that would move the objective
    by no more than that share explains it.
    """
    x, s, y = map(trees.flat, point)
    rows, columns, curved = data.rows, data.columns, problem.system.quadratic
    idle = data.layout.inequality & (y / rows <= share * trees.largest(y / rows))
    y = jnp.where(idle, 0.0, y)
    dual = curved(x) + data.A.T @ y + problem.c
    weights = rows * jnp.where(idle, _NEARLY_NULL[x.dtype.name], 1.0)
    v = _inverse_iteration(problem, weights, columns, -columns * dual)

    slope, image = -v @ dual, data.A @ v
    terms = jnp.abs(problem.c) + data.size.T @ jnp.abs(y) + data.curvature_terms(x)
    explained = trees.norm(trees.keep(~idle, rows * image)) * (trees.norm(y / rows) + unit)
    explained = share**0.5 * explained + _ROUNDINGS * jnp.finfo(x.dtype).eps * jnp.abs(v) @ terms
    step = jnp.min(jnp.where(idle & (image > 0), s / image, jnp.inf), initial=jnp.inf)
    step = jnp.minimum(step, slope / positive_or(v @ curved(v), 0.0) / 2)
    return jnp.where(slope > explained, slope * step, 0.0)
