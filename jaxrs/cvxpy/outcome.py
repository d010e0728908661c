"""A CVXPY problem's cone program, as an affine function of one uncertain parameter.

Whatever cannot be written so is refused, with the term that is at fault.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import BinaryOperator
from cvxpy.transforms.partial_optimize import PartialProblem

from jaxrs.cvxpy.solver import Solver, WholeNumberError
from jaxrs.runtime import memory

_COPIES = 4  # of the dense coefficients, while a model is made of them


def _refuse(term: Any, fault: str) -> ValueError:
    return ValueError(f"A two-stage model cannot hold the term {term}, which {fault}.")


def _terms(*parts: Any) -> Iterator[Any]:
    """Every expression below some objectives or constraints, the innermost first."""
    for argument in (each for part in parts for each in part.args):
        yield from _terms(argument)
        if isinstance(argument, cp.Expression):
            yield argument


def _holds(term: Any, z: cp.Parameter) -> bool:
    return any(parameter is z for parameter in term.parameters())


def _fixed_value(parameter: cp.Parameter, z: cp.Parameter, outcomes: np.ndarray) -> Any:
    """A callback must give the same at these outcomes, and with none."""
    if not isinstance(parameter, cp.CallbackParam):
        if parameter.value is None:
            raise ValueError(
                f"Every parameter but the outcome needs a value, which {parameter.name()} lacks."
            )
        return parameter.value
    before, values = z.value, []
    try:
        for outcome in (None, *outcomes):
            z.save_value(None if outcome is None else outcome.reshape(z.shape))
            with contextlib.suppress(Exception):  # whatever the user's code makes of `None`
                values.append(np.array(parameter.value, float))
    finally:
        z.save_value(before)
    if len(values) <= len(outcomes) or not all(np.array_equal(v, values[0]) for v in values):
        fault = (
            f"is a CallbackParam that reads {z.name()}, or has no value; write it as an expression"
        )
        raise _refuse(parameter.name(), fault)
    return values[0]


def _copied(node: Any, stand_ins: dict[int, Any], z: cp.Parameter) -> Any:
    """As `tree_copy`, but also with the parameters that an atom keeps beside its arguments."""
    if isinstance(node, PartialProblem):
        fault = "is a partial_optimize; write its variables and constraints in the problem itself"
        raise _refuse(node, fault)
    if id(node) in stand_ins or not node.args:
        return stand_ins.get(id(node), node)
    arguments, data = [_copied(each, stand_ins, z) for each in node.args], node.get_data() or []
    inner = [each for each in data if isinstance(each, cp.Expression) and each.parameters()]
    if not inner:
        return node.copy(arguments)
    if any(_holds(each, z) or each.variables() for each in inner):
        raise _refuse(node, "is not affine in its parameters")
    values = {id(each): _copied(each, stand_ins, z).value for each in inner}
    return type(node)(*arguments, *(values.get(id(each), each) for each in data))


def _with_plain_bounds(variable: cp.Variable) -> tuple[cp.Variable, list[Any]]:
    """A variable whose bounds are numbers, and constraints for those that were expressions."""
    ends = variable.attributes["bounds"] or ()
    if not any(isinstance(end, cp.Expression) for end in ends):
        return variable, []
    lo, hi = (None if isinstance(end, cp.Expression) else end for end in ends)
    attributes = variable.attributes | {"bounds": [lo, hi]}
    plain = cp.Variable(variable.shape, variable.name(), **attributes)
    sides = zip((plain.__ge__, plain.__le__), ends, strict=True)
    return plain, [side(end) for side, end in sides if isinstance(end, cp.Expression)]


def _require_tractable(parts: list[Any], x: cp.Variable, z: cp.Parameter) -> None:
    def is_first_stage(term: Any) -> bool:
        return term.is_affine() and all(variable is x for variable in term.variables())

    for term in _terms(*parts):
        attributes = term.attributes if isinstance(term, cp.Variable) else {}
        if attributes.get("boolean") or attributes.get("integer"):
            raise _refuse(term, "is a whole number")
        if attributes.get("PSD") or attributes.get("NSD"):
            raise _refuse(term, "is semidefinite (PSD); the cones must be linear or second-order")
        if term.is_complex():
            raise _refuse(term, "is complex")
        if not term.is_dcp():
            raise _refuse(term, "is not convex by CVXPY's rules")
        if isinstance(term, BinaryOperator) and _holds(term, z):
            factors = [each for each in term.args if each.variables() or _holds(each, z)]
            if len(factors) > 1 and not all(map(is_first_stage, factors)):
                fault = "multiplies the outcome by what is chosen after it, or by a nonlinear term"
                raise _refuse(term, fault)
        if _holds(term, z) and not term.is_dcp(dpp=True):
            raise _refuse(term, "is not affine in the outcome")


def _data(objective: Any, *rows: Any) -> tuple[Any, Any]:
    options = {"enforce_dpp": True, "solver_opts": {"use_quad_obj": False}}
    return cp.Problem(objective, list(rows)).get_problem_data(Solver(), **options)[:2]


def _compiled(parts: list[Any], z: cp.Parameter) -> tuple[Any, Any]:
    """CVXPY's data and its chain of reductions."""
    try:
        data, chain = _data(*parts)
    except (cp.error.DCPError, cp.error.DPPError):
        part = next((each for each in parts if not each.is_dcp(dpp=True)), parts[0])
        raise ValueError(
            f"{part} must be convex in the variables and the outcome together."
        ) from None
    except (WholeNumberError, MemoryError):
        raise
    except Exception as error:  # CVXPY's back ends fail in many ways on a parameter in some atoms
        for term in (t for t in _terms(*parts) if _holds(t, z) and t.is_affine()):
            try:
                _data(cp.Minimize(cp.sum(term) + cp.Variable()))
            except Exception:
                raise _refuse(term, "CVXPY cannot compile with the outcome in it") from error
        raise ValueError(f"CVXPY cannot compile the problem: {error!r}") from error
    dims = data[cp.settings.DIMS]
    if dims.exp or dims.psd or dims.p3d:
        curved = [term for term in _terms(*parts) if not term.is_pwl()]
        curved += [
            part for part in parts[1:] if type(part).__name__.endswith(("PSD", "Cone", "3D"))
        ]
        raise ValueError(
            f"A two-stage model takes linear and second-order cones, but {(curved or parts)[0]} or a "
            "term beside it needs another kind."
        )
    return data, chain


def canonical(
    problem: cp.Problem, x: cp.Variable, z: cp.Parameter, outcomes: np.ndarray, signed: bool
) -> tuple[Any, np.ndarray, Any]:
    """The rows that must lie in cones and then the objective, as coefficients on the variables and a one,
    for each entry of `z` and a one. Also the places of `x` among those variables, and the cones' sizes.

    `outcomes` are some values of `z`. Only if it is `signed` may convexity rest on its declared sign.
    """
    signs = {
        "nonneg": signed and z.is_nonneg(),
        "nonpos": signed and not z.is_nonneg() and z.is_nonpos(),
    }
    outcome, sign = cp.Parameter(z.shape, name=z.name(), **signs), -1.0 if signs["nonpos"] else 1.0
    stand_ins: dict[int, Any] = {
        id(p): outcome if p is z else cp.Constant(_fixed_value(p, z, outcomes))
        for p in problem.parameters()
    }
    given = [problem.objective, *problem.constraints]
    for variable in problem.variables():
        stand_ins[id(variable)], bounds = _with_plain_bounds(variable)
        given += bounds
    parts, x = [_copied(part, stand_ins, z) for part in given], stand_ins[id(x)]
    _require_tractable(parts, x, outcome)
    data, chain = _compiled(parts, outcome)
    posed, dims = data[cp.settings.PARAM_PROB], data[cp.settings.DIMS]
    if hidden := [p.name() for p in posed.parameters if p is not outcome]:
        raise _refuse(hidden[0], "is a parameter inside an atom's own problem")
    rows, columns = (size + 1 for size in data[cp.settings.A].shape)
    subject = (
        f"A problem of {rows:,} rows and {columns:,} variables, with an outcome of {z.size:,},"
    )
    memory.require_numbers(_COPIES * (z.size + 1.0) * rows * columns, subject)

    def at(value: np.ndarray) -> np.ndarray:
        c, offset, A, b = posed.apply_parameters({outcome.id: sign * value.reshape(z.shape)})
        return np.block([[A.toarray(), b[:, None]], [c, offset]])

    # An inequality whose bound is infinite becomes 0 <= 1.
    constant = at(np.zeros(z.size))
    idle = (constant[:, -1] == np.inf) & np.isin(
        np.arange(rows), dims.zero + np.arange(dims.nonneg)
    )
    constant[idle] = 0.0
    if not np.isfinite(constant).all():
        raise ValueError("The problem holds NaN, or an infinite constant that is no idle bound.")
    tensor = np.dstack([*(sign * (at(unit) - constant) for unit in np.eye(z.size)), constant])
    tensor[idle], tensor[idle, -1, -1] = 0.0, 1.0
    start = posed.var_id_to_col[chain.compose_var_id_map().get(x.id, [x.id])[0]]
    return tensor, start + np.arange(x.size).reshape(x.shape, order="F").ravel(), dims
