"""The linear maps around a DPP problem's cone program, from CVXPY's own reductions.

Parameters give the program's data by an affine map, and the variables are read off its solution by a
linear one. In a geometric program, logarithms stand at both ends.
"""

import functools
import math
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxrs.conic.program import ConeProgram
from jaxrs.conic.solve import Solution
from jaxrs.cvxpy.canonical import Pattern, padded, rounded
from jaxrs.cvxpy.solver import Solver
from jaxrs.runtime.status import is_usable
from jaxrs_kernels import sparse, symmetric, trees


def stored_at(leaf: Any) -> np.ndarray:
    """Where CVXPY keeps each entry of a variable or a parameter, or -1 for one that is always zero."""
    shape, attributes = leaf.shape, leaf.attributes
    if any(attributes[name] for name in ("symmetric", "PSD", "NSD")):
        members = np.arange(math.prod(shape[:-2])).reshape(shape[:-2], order="F")
        return members[..., None, None] + members.size * symmetric.positions(shape[-1])
    if not attributes["diag"] and leaf.sparse_idx is None:
        return np.arange(leaf.size).reshape(shape, order="F")
    places = np.full(shape, -1)
    free = np.diag_indices(shape[0]) if attributes["diag"] else tuple(leaf.sparse_idx)
    places[free] = np.arange(len(free[0]))
    return places


def range_of(leaf: Any) -> tuple[np.ndarray, np.ndarray]:
    """What its sign and any constant bounds allow each entry."""

    def constant(end: Any, otherwise: float) -> np.ndarray:
        absent = end is None or isinstance(end, cp.Expression) or scipy.sparse.issparse(end)
        return np.broadcast_to(otherwise if absent else end, leaf.shape).astype(float)

    lo, hi = map(constant, leaf.attributes["bounds"] or (None, None), (-np.inf, np.inf))
    lo = np.maximum(lo, 0) if leaf.is_nonneg() else lo
    return lo, np.minimum(hi, 0) if leaf.is_nonpos() else hi


class _Linear(eqx.Module):
    entries: sparse.Entries
    shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, matrix: Any, shape: tuple[int, ...]):
        matrix = padded(scipy.sparse.csr_array(matrix, dtype=float))
        order = np.argsort(matrix.row, kind="stable")
        self.entries = sparse.Entries(matrix.row[order], matrix.col[order], matrix.data[order])
        self.shape = tuple(map(int, shape))

    def __call__(self, v: Array) -> Array:
        return sparse.matvec(self.entries, v, math.prod(self.shape)).reshape(self.shape)


def _selection(places: np.ndarray, width: int, factors: Any = 1.0) -> Any:
    (rows,) = np.nonzero(places.ravel() >= 0)
    factors = np.broadcast_to(factors, places.shape).ravel()
    entries = factors[rows], (rows, places.ravel()[rows])
    return scipy.sparse.coo_array(entries, (places.size, width))


def _dual_map(read: Any, rows: int) -> _Linear:
    """`read` is linear. It usually scales one entry for each of its own, which two probes then show."""
    ones = read(np.ones(rows))
    counted = read(np.arange(1.0, rows + 1))
    probe = np.cos(np.arange(rows))
    places = np.rint(counted / np.where(ones == 0, np.inf, ones)).astype(int) - 1
    matrix = _selection(np.clip(places, -1, rows - 1), rows, ones)
    if not np.allclose(matrix @ probe, read(probe).ravel()):
        matrix = np.column_stack([read(np.eye(1, rows, i)[0]).ravel() for i in range(rows)])
    return _Linear(matrix, ones.shape)


class Maps(eqx.Module):
    pattern: Pattern
    # For each of CVXPY's columns, a place among the parameters' entries and then a one.
    sources: Array
    logged: Array  # which of those take the logarithm
    data: tuple[_Linear | None, _Linear, _Linear | None]  # P, q and A
    readers: tuple[_Linear, ...]
    ranges: tuple[tuple[Array, Array] | None, ...]  # None for a dual variable
    gp: bool = eqx.field(static=True)

    def program(self, values: Sequence[Array]) -> ConeProgram:
        vector = jnp.concatenate([*(value.ravel() for value in values), jnp.ones(1)])[self.sources]
        if self.gp:
            vector = jnp.where(self.logged, jnp.log(jnp.where(self.logged, vector, 1.0)), vector)
        endless = jnp.where(jnp.isinf(vector), jnp.sign(vector), 0.0)

        def mapped(part: _Linear | None) -> Array:
            """An infinite bound reaches only the entries that depend on it."""
            if part is None:
                return jnp.zeros(0)
            signs, finite = part(endless), part(jnp.where(endless == 0, vector, 0.0))
            return jnp.where(signs == 0, finite, jnp.where(signs > 0, jnp.inf, -jnp.inf))

        P, q, A = map(mapped, self.data)
        return self.pattern.program(P, q, A)

    def variables(self, found: Solution) -> tuple[Array, ...]:
        """NaN unless the program is solved. A declared range holds exactly, with no say in a derivative."""
        usable = is_usable(found.status)
        x, y = trees.keep(usable, (found.x, found.y))

        def one(read: _Linear, ends: Any) -> Array:
            if ends is None:
                return read(y)
            value = jnp.exp(read(x)) if self.gp else read(x)
            return jnp.clip(fixed := jax.lax.stop_gradient(value), *ends) + (value - fixed)

        return trees.keep(usable, tuple(map(one, self.readers, self.ranges)), jnp.nan)


def _descendants(name: int, chain: Any) -> dict[int, bool]:
    """The parameters that the reductions make of one, and whether each holds its logarithm."""
    found = {name: False}
    for reduction in chain.reductions:
        for old, in_logs in list(found.items()):
            new = reduction.param_id_map.get(old, ())
            found |= dict.fromkeys(new, in_logs or isinstance(reduction, cp.reductions.Dgp2Dcp))
    return found


def of(
    problem: cp.Problem,
    parameters: Sequence[Any],
    variables: Sequence[Any],
    gp: bool,
    backend: str | None,
) -> Maps:
    """The maps, as NumPy arrays. The problem itself is left as it is."""
    if any(leaf.is_complex() for leaf in (*problem.variables(), *parameters)):
        raise NotImplementedError("Layer takes real variables and parameters alone.")
    plain = {id(leaf): leaf for leaf in (*problem.variables(), *parameters)}
    callbacks = (p for p in parameters if isinstance(p, cp.CallbackParam))
    plain |= {id(p): cp.Parameter(p.shape, **p.attributes) for p in callbacks}
    objective, *rows = (part.tree_copy(plain) for part in (problem.objective, *problem.constraints))
    try:
        data, chain, inverse = cp.Problem(objective, rows).get_problem_data(
            Solver(), gp, True, canon_backend=backend
        )
    except cp.error.DPPError as error:
        raise ValueError(f"The problem must be DPP. {error}") from None
    posed = data[cp.settings.PARAM_PROB]
    m, n = data[cp.settings.A].shape

    sources = np.full(posed.total_param_size + 1, sum(p.size for p in parameters))
    logged, offset = np.zeros(sources.size, bool), 0
    for parameter in (plain[id(p)] for p in parameters):
        kept, first = np.unique(stored_at(parameter), return_index=True)
        for name, in_logs in _descendants(parameter.id, chain).items():
            if name in posed.param_id_to_col:
                columns = posed.param_id_to_col[name] + kept[kept >= 0]
                sources[columns], logged[columns] = offset + first[kept >= 0], in_logs
        offset += parameter.size

    def dual_of(row: Any, place: int, shape: tuple[int, ...], y: np.ndarray) -> np.ndarray:
        found = SimpleNamespace(x=np.zeros(n), y=y, status=0, iterations=0, objective=0.0)
        duals = chain.invert({"solution": found, "times": {}}, inverse).dual_vars
        row.save_dual_value(duals[row.id])
        return np.asarray(row.dual_variables[place].value, float).reshape(shape, order="F")

    def reader(variable: Any) -> tuple[_Linear, Any]:
        if id(variable) in plain:
            name = chain.compose_var_id_map().get(variable.id, [variable.id])[0]
            start, places = posed.var_id_to_col[name] if variable.size else 0, stored_at(variable)
            matrix = _selection(np.where(places < 0, -1, start + places), n)
            return _Linear(matrix, variable.shape), range_of(variable)
        for given, row in zip(problem.constraints, rows, strict=True):
            for place in (i for i, dual in enumerate(given.dual_variables) if dual is variable):
                return _dual_map(functools.partial(dual_of, row, place, variable.shape), m), None
        raise ValueError(
            f"{variable} is neither a variable of the problem nor a constraint's dual variable."
        )

    for part in (posed.reduced_P, posed.reduced_A):
        part.cache()
    P, A = (
        None if matrix is None else _Linear(matrix, (rounded(matrix.shape[0]),))
        for matrix in (posed.reduced_P.reduced_mat, posed.reduced_A.reduced_mat)
    )
    linear = P, _Linear(posed.q, (n + 1,)), A
    readers, ranges = zip(*map(reader, variables), strict=True) if variables else ((), ())
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        pattern = jax.tree.map(np.asarray, Pattern(data[cp.settings.DIMS], posed))
    return Maps(pattern, sources, logged, linear, readers, ranges, gp)  # type: ignore[arg-type]
