"""Starting scales for a general program, found from its data so that units do not matter."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxrs.conic.problem import Problem, Scales
from jaxrs.conic.systems.general import General
from jaxrs_kernels.blocks import positive_or

_RUIZ_PASSES = 10


def _typical(magnitudes: Array) -> Array:
    """A size for a vector that a few loose bounds or tiny entries cannot sway; zero if it is."""
    present = magnitudes > 0
    count = jnp.maximum(jnp.sum(present), 1).astype(magnitudes.dtype)
    centre = jnp.exp(jnp.sum(jnp.log(jnp.where(present, magnitudes, 1.0))) / count)
    return jnp.sqrt(jnp.sum(jnp.minimum(magnitudes, 100 * centre) ** 2) / count)


def _inverse_root(peaks: Array) -> Array:
    return jax.lax.rsqrt(positive_or(peaks, 1.0))


def equilibrate(problem: Problem) -> Scales:
    """Ruiz equilibration, uniform inside each cone, then a balance of `b` against `c`."""
    system = problem.system
    assert isinstance(system, General)
    A, P, layout = system.A, system.P, system.layout

    def uniform(magnitudes: Array) -> Array:
        parts = zip(problem.cones, layout.split(magnitudes), strict=True)
        return layout.join(tuple(cone.uniform(part) for cone, part in parts))

    def ruiz(_: Array, scales: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, columns = scales
        row_peaks = uniform(rows * A.row_maxima(columns))
        column_peaks = columns * A.T.row_maxima(rows)
        return rows * _inverse_root(row_peaks), columns * _inverse_root(column_peaks)

    b, c = layout.join(problem.b), problem.c
    rows, columns = jax.lax.fori_loop(0, _RUIZ_PASSES, ruiz, (jnp.ones_like(b), jnp.ones_like(c)))

    # A row with no variable, or a variable in no row, says nothing about the others' sizes.
    used_rows, used_columns = uniform(A.row_maxima(columns)) > 0, A.T.row_maxima(rows) > 0
    primal = _typical(jnp.where(used_rows, rows * jnp.abs(b), 0.0))
    dual = _typical(columns * jnp.abs(c))
    if P is not None:
        diagonal = jnp.abs(P.diagonal())
        curvature = _typical(columns**2 * diagonal)
        primal = jnp.where((primal == 0) & (curvature > 0), dual / curvature, primal)
        dual = jnp.maximum(dual, 0.1 * curvature * primal)
    primal, dual = (positive_or(size, 1.0) for size in (primal, dual))
    balance, unit = jnp.sqrt(dual / primal), jnp.sqrt(dual) * jnp.sqrt(primal)
    rows, columns = rows * balance, columns / balance
    rows = jnp.where(used_rows | (uniform(jnp.abs(b)) == 0), rows, unit / uniform(jnp.abs(b)))
    if P is not None:
        columns = jnp.where(used_columns | (diagonal == 0), columns, _inverse_root(diagonal))
    return Scales(layout.split(rows), columns, unit, jnp.asarray(1e-2, c.dtype))
