"""A CVXPY problem as a pure JAX function of its parameters."""

import math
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
from jaxrs.compiled import is_plain
from jaxrs.conic.solve import Solution, solve
from jaxrs.conic.status import Status
from jaxrs.cvxpy.canonical import Pattern
from jaxrs.cvxpy.interface import Interface
from jaxrs.cvxpy.settings import translated
from jaxrs_kernels import sparse, symmetric, trees

_ROUNDING = 1e-6  # of the largest eigenvalue: room for a matrix that was held in float32


def _entries(matrix: Any) -> sparse.Entries:
    by_row = scipy.sparse.csr_array(matrix).tocoo()
    return checks.on_device(sparse.Entries(by_row.row, by_row.col, by_row.data))


def _triangle(shape: tuple[int, ...]) -> np.ndarray:
    """Where CVXPY keeps each entry of a symmetric matrix, or of a stack of them."""
    *stack, n, _ = shape
    members = np.arange(math.prod(stack)).reshape(stack, order="F")
    return members[..., None, None] + members.size * symmetric.positions(n)


def _require_declared(parameter: cp.Parameter, value: np.ndarray, number: int) -> None:
    """The attributes of a parameter are what made the problem convex."""
    name, attributes = f"parameter {number} ({parameter.name()})", parameter.attributes
    if np.isnan(value).any():
        raise ValueError(f"{name} holds NaN.")
    lo, hi = value.min(initial=np.inf), value.max(initial=-np.inf)
    broken = {"nonneg": lo < 0, "pos": lo < 0, "nonpos": hi > 0, "neg": hi > 0}
    if attributes["PSD"] or attributes["NSD"]:
        spectrum = np.linalg.eigvalsh(value)
        rounding = _ROUNDING * np.abs(spectrum).max(axis=-1, keepdims=True)
        broken |= {"PSD": (spectrum < -rounding).any(), "NSD": (spectrum > rounding).any()}
    for attribute, fails in broken.items():
        if fails and attributes[attribute]:
            raise ValueError(f"{name} is declared {attribute}, but its value is not.")


def _primal_reader(variable: cp.Variable, start: int) -> Callable[[Array], Array]:
    """CVXPY stores only the free entries of a structured variable."""
    shape = variable.shape
    if variable.attributes["diag"]:
        return lambda x: jnp.diag(x[start : start + shape[0]])
    if variable.sparse_idx is not None:
        places = tuple(variable.sparse_idx)
        return lambda x: jnp.zeros(shape, x.dtype).at[places].set(x[start : start + len(places[0])])
    if variable.ndim >= 2 and variable.is_symmetric():
        return lambda x: x[start + _triangle(shape)]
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
    """A DPP problem as a JAX function from `parameters` to `variables`, in place of cvxpylayers'.

    Args:
        problem: A problem that follows CVXPY's DPP rules.
        parameters: Its parameters, in the order of the call's arguments.
        variables: What the call returns. They may include constraints' dual variables.
        solver: Accepted so that a program for cvxpylayers runs unchanged; jaxrs always solves.
        gp: Whether it is a geometric program.
        verbose: Print an iteration table.
        canon_backend: CVXPY's backend for compiling the problem.
        solver_args: Settings of `jaxrs.solve`, or the common ones of cvxpylayers' solvers, such as
            `eps` and `max_iters`. One with no meaning here is named in a warning.

    Raises:
        ValueError: If the problem is not DPP, or a parameter or variable is not its own.
    """

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable],
        solver: Any = None,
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
        self._parameters = list(parameters)
        self._settings = {"verbose": verbose, **translated(solver_args)}
        self._readers = [
            (place.source, _primal_reader(variable, place.primal.start))
            if place.source == "primal"
            else (place.source, _dual_reader(variable, place.dual, problem))
            for variable, place in zip(variables, context.var_recover, strict=True)
        ]
        self._matrices = context.reduced_P.reduced_mat, context.q, context.reduced_A.reduced_mat
        self._data: dict[bool, Any] = {}  # with float64 on, and off
        self._latest: dict[Any, Solution] = {}  # by the shapes of the call
        self._compiled = jax.jit(self._solve, static_argnums=(0, 1))

    def __call__(
        self,
        *parameters: ArrayLike,
        solver_args: dict[str, Any] | None = None,
        warm_start: bool = False,
    ) -> tuple[Array, ...]:
        """Solve the problem.

        Args:
            *parameters: One value for each. A value with one extra leading axis is a batch.
            solver_args: Settings for this call, over the layer's own.
            warm_start: Start from the last call's solution, if that had the same shapes and was
                made outside `jit` and `vmap`.

        Returns:
            The variables. They are NaN unless the status is SOLVED or INACCURATE; `solution` has it.

        Raises:
            ValueError: If a shape is wrong, a concrete value breaks its parameter's declared sign,
                or float64 is off and the method is not "pdhg".
        """
        return self._call(parameters, translated(solver_args), warm_start)[0]

    def solution(
        self,
        *parameters: ArrayLike,
        solver_args: dict[str, Any] | None = None,
        warm_start: bool = False,
    ) -> Solution:
        """As a call, but the result for the canonical cone program, with its status and iterations."""
        return self._call(parameters, translated(solver_args), warm_start)[1]

    def _call(self, parameters: Sequence[ArrayLike], settings: dict[str, Any], warm: bool) -> Any:
        settings, wide = {**self._settings, **settings}, checks.has_float64()
        if settings.get("method") != "pdhg":
            checks.require_float64("Layer")
        values = [checks.as_float(v, f"parameter {i}") for i, v in enumerate(parameters)]
        self._context.validate_params(values)
        for i, (parameter, value) in enumerate(zip(self._parameters, values, strict=True)):
            if (known := checks.concrete(jax.lax.stop_gradient(value))) is not None:
                _require_declared(parameter, known, i)
        if wide not in self._data:
            maps = [None if matrix is None else _entries(matrix) for matrix in self._matrices]
            with jax.ensure_compile_time_eval():
                self._data[wide] = Pattern(self._context), maps
        shapes = wide, *(value.shape for value in values)
        axes = tuple(
            0 if v.ndim > p.ndim else None for v, p in zip(values, self._parameters, strict=True)
        )
        start = self._latest.get(shapes) if warm else None
        variables, found = self._compiled(
            axes, tuple(settings.items()), *self._data[wide], start, values
        )
        if checks.host(found.status)[0] is np and is_plain(kept := jax.lax.stop_gradient(found)):
            self._latest = {shapes: kept}
        return variables, found

    def _solve(
        self,
        axes: tuple[int | None, ...],
        settings: Any,
        pattern: Pattern,
        maps: list[sparse.Entries | None],
        start: Solution | None,
        values: list[Array],
    ) -> Any:
        """The pattern and the maps are arguments, since XLA would fold constants slowly."""
        context = self._context

        def one(start: Solution | None, *values: Array) -> tuple[tuple[Array, ...], Solution]:
            columns = {}
            for i, value in enumerate(values):
                if context.gp_log_mask and context.gp_log_mask[i]:
                    value = jnp.log(value)
                flat = value.ravel(order="F")
                if context.param_triu_indices[i]:
                    flat = value.ravel()[np.unique(_triangle(value.shape), return_index=True)[1]]
                columns[context.user_order_to_col_order[i]] = flat
            vector = jnp.concatenate([*(columns[j] for j in sorted(columns)), jnp.ones(1)])
            P, q, A = (
                jnp.zeros(0) if entries is None else sparse.matvec(entries, vector, matrix.shape[0])
                for entries, matrix in zip(maps, self._matrices, strict=True)
            )
            found = solve(pattern.program(P, q, A), warm_start=start, **dict(settings))
            usable = found.status <= int(Status.INACCURATE)
            x, y = trees.keep(usable, (found.x, found.y))
            sources = {"primal": jnp.exp(x) if context.gp else x, "dual": y}
            variables = tuple(read(sources[source]) for source, read in self._readers)
            return trees.keep(usable, variables, jnp.nan), found

        return jax.vmap(one, (0, *axes))(start, *values) if 0 in axes else one(start, *values)
