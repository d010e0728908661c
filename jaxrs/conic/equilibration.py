"""Starting scales for a general program, found from its data so that units do not matter.

First comes the geometric scaling of Curtis and Reid: logarithms `ρ` for the cones, `γ` for the
variables and `ω` for the objective that minimise the weighted squares of

    log|A_ij| + ρ_i + γ_j,    log|b_i| + ρ_i,    log|c_j| + γ_j + ω,    log P_jj + 2 γ_j + ω

over the entries that are not zero. A change of units shifts that minimiser by exactly as much, so
the scaled data are the same in all units. Least squares would follow rounding noise, far bounds
and tiny entries inside cones, so the fit is repeated with those weighed down. Each row's largest entry is then
brought to one, and a last factor balances `b` against `c`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrs.conic.problem import Problem, Scales
from jaxrs.conic.systems.general import General
from jaxrs.conic.systems.matrices import Matrix
from jaxrs_kernels import krylov, loops, trees
from jaxrs_kernels.blocks import positive_or

_FITS, _FIT_STEPS = 3, 40
# An entry of A this far below the largest of its row is left out of the next fit.
_NEGLIGIBLE = 1e-7
# A term this far below its surroundings in a cone is weighed down, by up to as much again.
_FAINT = 1e-4
# The weight of an entry of b, c or P beside one of A. Bounds and costs say less about units.
_VECTOR_WEIGHT = 0.2
# An entry of b or c this far below one that surely matters does not count towards their size.
_MINOR = 1e-6
# A bound within this factor of what forces x off the origin is near.
_NEAR = 10.0

Pooling = Callable[[Array], Array]  # of the rows of each cone


class _Logs(NamedTuple):
    rows: Array  # ρ
    columns: Array  # γ
    objective: Array  # ω


def _log(entries: Array) -> Array:
    return jnp.log(positive_or(jnp.abs(entries), 1.0))


def _diagonal(problem: Problem) -> Array:
    P = problem.system.P  # type: ignore[attr-defined]
    return jnp.zeros_like(problem.c) if P is None else jnp.abs(P.diagonal())


def _trust(terms: Array, faint: Array) -> Array:
    """A weight under which a faint term settles only what nothing else does."""
    return jnp.where(faint > 0, jnp.clip(jnp.abs(terms) / faint, _FAINT, 1.0), 1.0)


def geometric(problem: Problem, A: Matrix, b: Array, free: Pooling, around: Pooling) -> _Logs:
    """The fit in the module's docstring. `free` projects the rows' logarithms onto those allowed.

    From each row's largest term, `around` gives what a term of that row is negligible beside.
    """
    layout = problem.system.layout  # type: ignore[attr-defined]
    vectors = b, problem.c, _diagonal(problem)
    logs, ones = tuple(map(_log, vectors)), jnp.ones_like(problem.c)
    log_entries = A.map(_log)
    # A short row's noise can pass for its real entries. So where the user's own units show nothing
    # between rounding and what counts, the first fit believes them.
    shares = A.map(lambda a, row, _: jnp.abs(a) / positive_or(row, 1.0), A.row_maxima(ones), ones)
    small = shares.map(lambda share: share * (share < _NEGLIGIBLE)).row_maxima(ones)
    plain_noise = trees.largest(small) < 100 * jnp.finfo(b.dtype).eps

    def of_vectors(at: _Logs) -> tuple[Array, ...]:
        return at.rows, at.columns + at.objective, 2 * at.columns + at.objective

    def gathered(rows: Array, columns: Array, b: Array, c: Array, p: Array) -> _Logs:
        """The transpose of the map from the logarithms to the entries."""
        return _Logs(free(rows + b), columns + c + 2 * p, jnp.sum(c + p))

    def fit(iteration: Array, at: _Logs) -> _Logs:
        columns = jnp.exp(at.columns)
        least = ((iteration > 0) | plain_noise) * _NEGLIGIBLE * A.row_maxima(columns)
        kept = A.map(lambda a, row, column: (jnp.abs(a) * column > row) + 0 * a, least, columns)
        trusted: Array | float = 1.0
        if not layout.plan.linear.all():
            faint = _FAINT * around(jnp.maximum(A.row_maxima(columns), jnp.abs(b)))
            faint *= layout.gather(jnp.asarray(~layout.plan.linear))
            trust = A.map(lambda a, row, column: _trust(a * column, row), faint, columns)
            kept, trusted = kept.times(trust), _trust(b, faint)
        misfits = trees.add(logs, of_vectors(at))
        weights = tuple(
            _VECTOR_WEIGHT * (v != 0) / jnp.maximum(1.0, (iteration > 0) * (misfit / 3) ** 2)
            for v, misfit in zip(vectors, misfits, strict=True)
        )
        weights = trusted * weights[0], *weights[1:]
        in_row, in_column = kept @ jnp.ones_like(columns), kept.T @ jnp.ones_like(least)

        def normal(v: _Logs) -> _Logs:
            return gathered(
                in_row * v.rows + kept @ v.columns,
                in_column * v.columns + kept.T @ v.rows,
                *trees.multiply(weights, of_vectors(v)),
            )

        sizes = kept.times(log_entries)
        totals = sizes @ jnp.ones_like(columns), sizes.T @ jnp.ones_like(least)
        rhs = trees.scale(-1.0, gathered(*totals, *trees.multiply(weights, logs)))
        counts = gathered(in_row, in_column + 2 * weights[2], *weights)
        counts = counts._replace(rows=layout.each(problem.cones, "mean", in_row + weights[0]))
        return krylov.conjugate_gradients(
            normal,
            lambda v: jax.tree.map(lambda p, count: p / positive_or(count, 1.0), v, counts),
            rhs,
            at,
            rtol=float(jnp.finfo(columns.dtype).eps) ** 0.5,
            atol=1e-2 * jnp.min(positive_or(trees.flat((in_row, in_column)), 1.0), initial=1.0),
            steps=_FIT_STEPS,
        )

    start = trees.zeros_like(_Logs(*vectors[:2], jnp.sum(problem.c)))
    return loops.fori_loop(0, _FITS, fit, start)


def _typical(magnitudes: Array, matters: Array) -> Array:
    """A size for a vector, one of whose entries is known to matter; zero if the vector is.

    Neither a few far bounds nor any number of entries far below that one can sway it.
    """
    present = magnitudes > _MINOR * matters
    count = jnp.maximum(jnp.sum(present), 1).astype(magnitudes.dtype)
    centre = jnp.exp(jnp.sum(jnp.log(jnp.where(present, magnitudes, 1.0))) / count)
    return jnp.sqrt(jnp.sum(jnp.minimum(magnitudes, 100 * centre) ** 2) / count)


def equilibrate(problem: Problem) -> Scales:
    """Scales that are uniform inside each cone."""
    system = problem.system
    assert isinstance(system, General)
    A, P, layout = system.A, system.P, system.layout
    b, c = layout.join(problem.b), problem.c

    def uniform(magnitudes: Array) -> Array:
        return layout.each(problem.cones, "uniform", magnitudes)

    mean = functools.partial(layout.each, problem.cones, "mean")
    columns = jnp.exp(geometric(problem, A, b, mean, uniform).columns)
    peaks = uniform(A.row_maxima(columns))
    rows = 1 / positive_or(peaks, 1.0)

    # A row with no variable says nothing about the others' sizes.
    bounds, costs = jnp.where(peaks > 0, rows * jnp.abs(b), 0.0), columns * jnp.abs(c)
    # A bound that the origin meets may be far away. Any other forces x to be as large as itself.
    loose = layout.inequality & (b > 0)
    forced = trees.largest(jnp.where(loose, 0.0, bounds))
    primal, dual = _typical(bounds, forced), _typical(costs, trees.largest(costs))
    # Where most bounds are far beyond that, either they are idle or it is a token such as 1e-9.
    # The data cannot tell which, so the size is taken between the two.
    ambiguous = (forced > 0) & (_NEAR * forced < primal)
    primal = jnp.where(ambiguous, jnp.sqrt(_NEAR * forced * primal), primal)
    if P is not None:
        curvatures = columns**2 * _diagonal(problem)
        curvature = _typical(curvatures, _MINOR * trees.largest(curvatures))
        dual = jnp.maximum(dual, 0.1 * curvature * primal)
    primal, dual = (positive_or(size, 1.0) for size in (primal, dual))
    balance, unit = jnp.sqrt(dual / primal), jnp.sqrt(dual) * jnp.sqrt(primal)
    return Scales(layout.split(rows * balance), columns / balance, unit)
