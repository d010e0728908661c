"""A CVXPY problem as a pure JAX function of its parameters."""

from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from cvxpylayers.utils.parse_args import parse_args
from jax import Array
from jax.typing import ArrayLike

from jaxrs import checks
from jaxrs.conic.solve import Solution, solve
from jaxrs.conic.status import Status
from jaxrs.cvxpy.canonical import Pattern
from jaxrs.cvxpy.interface import Interface
from jaxrs_kernels import sparse, symmetric, trees


def _linear_map(matrix: Any) -> Callable[[Array], Array]:
    rows = scipy.sparse.csr_array(matrix).tocoo()

    def apply(v: Array) -> Array:
        entries = map(jnp.asarray, (rows.row, rows.col, rows.data))
        return sparse.matvec(sparse.Entries(*entries), v, rows.shape[0])

    return apply


def _primal_reader(variable: cp.Variable, start: int) -> Callable[[Array], Array]:
    """CVXPY stores only the free entries of a structured variable."""
    shape = variable.shape
    if variable.attributes["diag"]:
        return lambda x: jnp.diag(x[start : start + shape[0]])
    if variable.sparse_idx is not None:
        places = tuple(variable.sparse_idx)
        return lambda x: jnp.zeros(shape, x.dtype).at[places].set(x[start : start + len(places[0])])
    if variable.ndim >= 2 and variable.is_symmetric():
        return lambda x: x[start + symmetric.positions(shape[0])]
    return lambda x: x[start : start + variable.size].reshape(shape, order="F")


def _dual_reader(
    variable: cp.Variable, rows: slice, problem: cp.Problem
) -> Callable[[Array], Array]:
    """The rows of a vectorised cone constraint come cone by cone, not argument by argument."""
    constraint, place = next(
        (constraint, i)
        for constraint in problem.constraints
        for i, dual in enumerate(constraint.dual_variables)
        if dual.id == variable.id
    )
    if isinstance(constraint, cp.constraints.PSD):
        return lambda y: symmetric.unpack(y[rows])
    parts, picked = constraint.dual_variables, np.arange(rows.start, rows.stop)
    if len(parts) > 1:
        first = rows.start - sum(part.size for part in parts[:place])
        table = first + np.arange(sum(part.size for part in parts)).reshape(parts[0].size, -1)
        picked = table[:, place]
        if isinstance(constraint, cp.constraints.SOC) and place:
            picked = table[:, 1:].ravel(order="F" if constraint.axis == 1 else "C")
    return lambda y: y[picked].reshape(variable.shape, order="F")


class Layer:
    """A DPP problem as a function from `parameters` to `variables`, called as cvxpylayers' is.

    A parameter with one extra leading axis is a batch. `variables` may include constraints' dual
    variables. `solver_args` are settings of `jaxrs.solve`. Variables are NaN unless the problem is
    SOLVED or INACCURATE; `solution` gives the status.
    """

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable],
        *,
        gp: bool = False,
        verbose: bool = False,
        canon_backend: str | None = None,
        solver_args: dict[str, Any] | None = None,
    ):
        self._context = context = parse_args(
            problem,
            variables,
            parameters,
            None,
            gp,
            False,
            canon_backend,
            custom_solver=Interface(),
        )
        self._settings = {"verbose": verbose, **(solver_args or {})}
        with jax.ensure_compile_time_eval():
            self._pattern = Pattern(context)
        matrices = (context.reduced_P.reduced_mat, context.q, context.reduced_A.reduced_mat)
        self._maps = [None if matrix is None else _linear_map(matrix) for matrix in matrices]
        self._readers = [
            (place.source, _primal_reader(variable, place.primal.start))
            if place.source == "primal"
            else (place.source, _dual_reader(variable, place.dual, problem))
            for variable, place in zip(variables, context.var_recover, strict=True)
        ]
        self._compiled = jax.jit(self._solve, static_argnums=(1, 2))

    def __call__(
        self, *parameters: ArrayLike, solver_args: dict[str, Any] | None = None
    ) -> tuple[Array, ...]:
        return self._call(parameters, solver_args)[0]

    def solution(
        self, *parameters: ArrayLike, solver_args: dict[str, Any] | None = None
    ) -> Solution:
        """The result for the canonical cone program, with its status and iterations."""
        return self._call(parameters, solver_args)[1]

    def _call(self, parameters: Sequence[ArrayLike], solver_args: dict[str, Any] | None) -> Any:
        values = [checks.as_float(v, f"parameter {i}") for i, v in enumerate(parameters)]
        self._context.validate_params(values)
        for i, value in enumerate(values):
            if (known := checks.concrete(value)) is not None and np.isnan(known).any():
                raise ValueError(f"parameter {i} holds NaN.")
        axes = tuple(0 if size else None for size in self._context.batch_sizes)
        return self._compiled(
            values, axes, tuple({**self._settings, **(solver_args or {})}.items())
        )

    def _solve(self, values: list[Array], axes: tuple[int | None, ...], settings: Any) -> Any:
        context = self._context

        def one(*values: Array) -> tuple[tuple[Array, ...], Solution]:
            columns = {}
            for i, value in enumerate(values):
                if context.gp_log_mask and context.gp_log_mask[i]:
                    value = jnp.log(value)
                triangle = context.param_triu_indices[i]
                flat = value[tuple(np.array(triangle))] if triangle else value.ravel(order="F")
                columns[context.user_order_to_col_order[i]] = flat
            vector = jnp.concatenate([*(columns[j] for j in sorted(columns)), jnp.ones(1)])
            P, q, A = (jnp.zeros(0) if apply is None else apply(vector) for apply in self._maps)
            found = solve(self._pattern.program(P, q, A), **dict(settings))
            usable = found.status <= int(Status.INACCURATE)
            x, y = trees.keep(usable, (found.x, found.y))
            sources = {"primal": jnp.exp(x) if context.gp else x, "dual": y}
            variables = tuple(read(sources[source]) for source, read in self._readers)
            return trees.keep(usable, variables, jnp.nan), found

        return jax.vmap(one, axes)(*values) if 0 in axes else one(*values)
