"""A CVXPY problem as a pure JAX function of its parameters."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrs.conic.program import ConeProgram
from jaxrs.conic.solve import Solution, solve
from jaxrs.cvxpy import maps
from jaxrs.cvxpy.maps import Maps
from jaxrs.cvxpy.settings import translated
from jaxrs.runtime import checks
from jaxrs.runtime.compiled import stored
from jaxrs.runtime.context import fixed, is_plain
from jaxrs_kernels import lapack, trees

_ROUNDING = 1e-6  # of a matrix's largest entry, in the checks of a value
_SYMMETRIC = {"symmetric", "PSD", "NSD"}


class _Declared(NamedTuple):
    """What a parameter promises, which is what made the problem convex."""

    name: str
    shape: tuple[int, ...]
    range: tuple[np.ndarray, np.ndarray]
    attributes: list[str]

    def require(self, parameter: cp.Parameter, values: np.ndarray) -> None:
        """CVXPY itself judges each concrete value, less the rounding that a traced one is forgiven."""
        if np.isnan(values).any():
            raise ValueError(f"{self.name} holds NaN.")
        if not self.attributes:
            return
        judge = cp.Parameter(self.shape, **parameter.attributes)
        try:
            with warnings.catch_warnings(action="ignore"):  # that a sparse value is given whole
                for value in values.reshape(-1, *self.shape):
                    judge.value = self._tidied(judge, value)
        except ValueError:
            raise ValueError(
                f"{self.name} is declared {' and '.join(self.attributes)}, but its value is not."
            ) from None

    def _tidied(self, parameter: cp.Parameter, value: np.ndarray) -> np.ndarray:
        if not (_SYMMETRIC & set(self.attributes) and np.isfinite(value).all()):
            return value
        nearest = parameter.project(value.astype(float))
        return (
            nearest if np.abs(nearest - value).max() <= _ROUNDING * np.abs(value).max() else value
        )

    def checked(self, parameter: cp.Parameter, value: Array) -> Array:
        """A traced value, or NaN if it breaks a promise. That ends as INVALID_INPUT."""
        seen, places, kinds = fixed(value), maps.stored_at(parameter), set(self.attributes)
        errors = [seen - jnp.clip(seen, *self.range), jnp.where(places < 0, seen, 0.0)]
        if kinds & _SYMMETRIC:
            errors.append(seen - seen.mT)
        if kinds & {"PSD", "NSD"}:
            errors.append(jnp.minimum(lapack.eigh(seen if "PSD" in kinds else -seen)[0], 0.0))
        if parameter.attributes["integer"] is True or parameter.attributes["boolean"] is True:
            errors.append(seen - jnp.round(jnp.clip(seen, 0, 1) if "boolean" in kinds else seen))
        size = jnp.max(jnp.abs(seen), where=jnp.isfinite(seen), initial=0.0)
        broken = jnp.any(jnp.abs(trees.flat(errors)) > _ROUNDING * size)
        return value + jnp.where(broken, jnp.nan, 0.0)


@stored
def _program(maps: Maps, values: Sequence[Array]) -> ConeProgram:
    return maps.program(values)


@stored
def _variables(maps: Maps, found: Solution) -> tuple[Array, ...]:
    return maps.variables(found)


class Layer:
    """A DPP problem as a JAX function from `parameters` to `variables`, in place of cvxpylayers'.

    Args:
        problem: A problem that follows CVXPY's DPP rules.
        parameters: Its parameters, in the order of the call's arguments. A `CallbackParam` may be
            left out, and is then evaluated at each call, which must not be traced.
        variables: What the call returns. They may include constraints' dual variables.
        solver: Accepted so that a program for cvxpylayers runs unchanged; jaxrs always solves.
        gp: Whether it is a geometric program.
        verbose: Print an iteration table.
        canon_backend: CVXPY's backend for compiling the problem.
        solver_args: Settings of `jaxrs.solve`, or the common ones of cvxpylayers' solvers, such as
            `eps` and `max_iters`. An unknown one is refused.
        smoothing: As for `jaxrs.solve`. It may also be among the `solver_args` of a call.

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
        *,
        smoothing: ArrayLike | None = None,
    ):
        self._parameters = list(parameters)
        self._settings = {"verbose": verbose, "smoothing": smoothing, **translated(solver_args)}
        unlisted = [p for p in problem.parameters() if not any(p is given for given in parameters)]
        if len(parameters) + len(unlisted) != len(problem.parameters()) or not all(
            isinstance(p, cp.CallbackParam) for p in unlisted
        ):
            raise ValueError("The layer's parameters must exactly match problem.parameters().")
        self._callbacks, every = unlisted, [*parameters, *unlisted]
        self._declared = [
            _Declared(
                f"parameter {i} ({p.name()})",
                p.shape,
                maps.range_of(p),
                [k for k, v in p.attributes.items() if v is not None and v is not False],
            )
            for i, p in enumerate(every)
        ]
        self._maps = maps.of(problem, every, variables, gp, canon_backend)
        self._data: dict[bool, Maps] = {}  # on the device, with float64 on and off
        self._latest: dict[Any, Solution] = {}  # by the shapes of the call

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_data": {}, "_latest": {}}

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
            ValueError: If a shape is wrong, a concrete value breaks its parameter's attributes,
                or float64 is off and the method is not "pdhg".
        """
        return self._call(parameters, translated(solver_args), warm_start)[0]

    def solution(
        self,
        *parameters: ArrayLike,
        solver_args: dict[str, Any] | None = None,
        warm_start: bool = False,
        check_derivative: bool | ArrayLike = False,
    ) -> Solution:
        """As a call, but the result for the canonical cone program, with its status and iterations.

        With `check_derivative`, as for `jaxrs.solve`, it says whether the gradient can be trusted.
        """
        checking = {} if check_derivative is False else {"check_derivative": check_derivative}
        return self._call(parameters, translated(solver_args) | checking, warm_start)[1]

    def _call(self, parameters: Sequence[ArrayLike], settings: dict[str, Any], warm: bool) -> Any:
        settings, float64 = {**self._settings, **settings}, checks.has_float64()
        if settings.get("method") != "pdhg":
            checks.require_float64("Layer")
        if len(parameters) != len(self._parameters):
            raise ValueError(
                f"The layer takes {len(self._parameters)} parameters, but was given {len(parameters)}."
            )
        values = [checks.as_float(v, f"parameter {i}") for i, v in enumerate(parameters)]
        values += self._called_back(values)
        axes = [
            0 if v.shape != p.shape else None for v, p in zip(values, self._declared, strict=True)
        ]
        every, unseen = [*self._parameters, *self._callbacks], []
        for declared, parameter, value in zip(self._declared, every, values, strict=True):
            if declared.shape not in (value.shape, value.shape[1:]):
                raise ValueError(
                    f"{declared.name} has the shape {declared.shape}, but its value has {value.shape}."
                )
            if (known := checks.concrete(fixed(value))) is not None:
                declared.require(parameter, known)
            unseen.append(known is None and bool(declared.attributes))
        if len(sizes := {len(v) for v, axis in zip(values, axes, strict=True) if axis == 0}) > 1:
            raise ValueError(f"The parameters' batches differ in size: {sorted(sizes)}.")
        if float64 not in self._data:
            self._data[float64] = checks.on_device(self._maps)
        data, shapes = self._data[float64], (float64, *(value.shape for value in values))

        def one(start: Solution | None, *values: Array) -> tuple[tuple[Array, ...], Solution]:
            parts = zip(self._declared, every, values, unseen, strict=True)
            sound = [each.checked(p, v) if traced else v for each, p, v, traced in parts]
            found = solve(_program(data, sound), warm_start=start, **settings)
            return _variables(data, found), found

        if sizes and settings.get("time_limit") is not None:
            raise ValueError("time_limit is for one problem at a time; for a batch, use max_iter.")
        run = jax.vmap(one, (0, *axes)) if sizes else one
        variables, found = run(self._latest.get(shapes) if warm else None, *values)
        if is_plain(kept := fixed(found)):
            self._latest = {shapes: kept}
        return variables, found

    def _called_back(self, values: list[Array]) -> list[Array]:
        """The unlisted callbacks' values, with the other parameters set for the while."""
        if not self._callbacks:
            return []
        pairs = list(zip(self._parameters, values, strict=True))
        if checks.host(values)[0] is not np or any(p.shape != v.shape for p, v in pairs):
            raise ValueError("To trace or batch a layer, list each CallbackParam as a parameter.")
        settable = [(p, v) for p, v in pairs if not isinstance(p, cp.CallbackParam)]
        before = [parameter.value for parameter, _ in settable]
        try:
            for parameter, value in settable:
                parameter.value = np.asarray(value)
            return [checks.as_float(p.value, p.name()) for p in self._callbacks]
        finally:
            for (parameter, _), value in zip(settable, before, strict=True):
                parameter.value = value
