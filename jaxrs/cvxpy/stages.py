"""A CVXPY problem for one outcome as a two-stage `Model`."""

from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.binary_operators import BinaryOperator
from jax.typing import ArrayLike
from scipy.sparse import csgraph

from jaxrs.conic.cones.layout import Layout
from jaxrs.conic.cones.specs import SOC, Cone, Nonneg, Zero
from jaxrs.cvxpy.solver import Solver
from jaxrs.runtime import checks
from jaxrs.runtime.records import replace
from jaxrs.satisficing.biaffine import from_array
from jaxrs.satisficing.conic_set import ConicSet
from jaxrs.satisficing.model import Model, as_samples
from jaxrs.satisficing.penalties import Penalty
from jaxrs.satisficing.recourse import Recourse
from jaxrs.satisficing.sets import Box, Polyhedron, Set


def _terms(node: Any) -> Iterator[Any]:
    """Every expression below a node, the innermost first."""
    for argument in node.args:
        yield from _terms(argument)
        yield argument


def _require_tractable(problem: cp.Problem, x: cp.Variable, z: cp.Parameter) -> None:
    def has_z(term: Any) -> bool:
        return any(parameter is z for parameter in term.parameters())

    def is_first_stage(term: Any) -> bool:
        return term.is_affine() and all(variable is x for variable in term.variables())

    for term in (t for part in (problem.objective, *problem.constraints) for t in _terms(part)):
        fault = None
        attributes = term.attributes if isinstance(term, cp.Variable) else {}
        if attributes.get("boolean") or attributes.get("integer"):
            fault = "is a whole number"
        elif term.is_complex():
            fault = "is complex"
        elif not term.is_dcp():
            fault = "is not convex by CVXPY's rules"
        elif isinstance(term, BinaryOperator):
            factors = [each for each in term.args if each.variables() or has_z(each)]
            if len(factors) > 1 and has_z(term) and not all(map(is_first_stage, factors)):
                fault = "multiplies the outcome by what is chosen after it, or by a nonlinear term"
        if fault is None and has_z(term) and not term.is_dcp(dpp=True):
            fault = "is not affine in the outcome"
        if fault is not None:
            raise ValueError(f"A two-stage model cannot hold the term {term}, which {fault}.")


def _canonical(problem: cp.Problem, x: cp.Variable, z: cp.Parameter) -> tuple[Any, Any, Any]:
    """The rows that must lie in cones and then the objective, as coefficients on the variables and a one,
    for each entry of `z` and a one. Also the places of `x` among those variables, and the cones' sizes."""
    if unset := [p.name() for p in problem.parameters() if p is not z and p.value is None]:
        raise ValueError(f"Every parameter but the outcome needs a value, which {unset[0]} lacks.")
    sign = -1.0 if z.is_nonpos() else 1.0
    outcome = cp.Parameter(z.shape, name=z.name(), nonneg=z.is_nonneg(), nonpos=z.is_nonpos())
    stand_ins = {id(p): outcome if p is z else cp.Constant(p.value) for p in problem.parameters()}
    stand_ins |= {id(variable): variable for variable in problem.variables()}
    objective, *rows = (
        part.tree_copy(stand_ins) for part in (problem.objective, *problem.constraints)
    )
    _require_tractable(copy := cp.Problem(objective, rows), x, outcome)
    try:
        data, chain, _ = copy.get_problem_data(
            Solver(), enforce_dpp=True, solver_opts={"use_quad_obj": False}
        )
    except (cp.error.DCPError, cp.error.DPPError):
        part = next((each for each in (objective, *rows) if not each.is_dcp(dpp=True)), objective)
        raise ValueError(
            f"{part} must be convex in the variables and the outcome together."
        ) from None
    posed, dims = data[cp.settings.PARAM_PROB], data[cp.settings.DIMS]
    if dims.exp or dims.psd or dims.p3d:
        curved = [t for part in (objective, *rows) for t in _terms(part) if not t.is_pwl()]
        raise ValueError(
            f"A two-stage model takes linear and second-order cones, but {(curved or rows)[0]} or a "
            "term beside it needs another kind."
        )

    def at(value: np.ndarray) -> np.ndarray:
        c, offset, A, b = posed.apply_parameters({outcome.id: sign * value.reshape(z.shape)})
        return np.block([[A.toarray(), b[:, None]], [c, offset]])

    constant = at(np.zeros(z.size))
    tensor = np.dstack([*(sign * (at(unit) - constant) for unit in np.eye(z.size)), constant])
    start = posed.var_id_to_col[chain.compose_var_id_map().get(x.id, [x.id])[0]]
    return tensor, start + np.arange(x.size).reshape(x.shape, order="F").ravel(), dims


def _cones(dims: Any, kept: np.ndarray) -> list[Cone]:
    """Those of the rows that are kept."""
    equal, below, *round_ = np.split(kept, np.cumsum([dims.zero, dims.nonneg, *dims.soc]))[:-1]
    curved = [SOC(rows.size) for rows in round_ if rows[0]]
    return [Zero(int(equal.sum())), Nonneg(int(below.sum())), *curved]


def _decisions(A: np.ndarray, b: np.ndarray, cones: list[Cone]) -> Set:
    """`b - Ax` in the cones, with rows that bound one variable as a box."""
    ends = np.cumsum([cone.rows for cone in cones[:2]])
    (equal, H, curved), (level, h, rest) = np.split(A, ends), np.split(b, ends)
    single = np.count_nonzero(H, axis=1) == 1
    limits = h[single, None] / np.where(H[single] == 0, np.nan, H[single])
    lo = np.max(limits, axis=0, where=H[single] < 0, initial=-np.inf)
    region: Set = Box(lo, np.min(limits, axis=0, where=H[single] > 0, initial=np.inf))
    if equal.size or not single.all():
        region &= Polyhedron(H[~single], h[~single], equal, level)
    if curved.size:
        region &= ConicSet(*checks.on_device((curved, rest)), Layout(cones[2:]))
    return region


def model(
    problem: cp.Problem,
    x: cp.Variable,
    z: cp.Parameter,
    samples: ArrayLike,
    *,
    support: Set | None = None,
    penalty: Penalty | None = None,
    sample_weight: ArrayLike | None = None,
    rule: str = "auto",
) -> Model:
    """The model whose loss is the least value of a problem, given the decision and the outcome.

    Args:
        problem: A minimisation with linear and second-order cones. Its constraints on `x` alone limit
            the decisions. Every other variable is chosen after `z` is known.
        x: The decision. A matrix is flattened row by row.
        z: The outcome, likewise. It may multiply `x`, but no other variable. Any other parameter is
            fixed at its value.
        samples: One row for each sample of `z`.
        support: As for `Model`.
        penalty: Likewise.
        sample_weight: Likewise.
        rule: As for `Recourse`.

    Returns:
        A `Model` with a `Recourse`.

    Raises:
        ValueError: As `Model` does, and for a term that it cannot hold, which is named.
    """
    if not isinstance(problem.objective, cp.Minimize):
        raise ValueError("problem must be a minimisation; minimise the negative of a profit.")
    if id(x) not in map(id, problem.variables()) or id(z) not in map(id, problem.parameters()):
        raise ValueError("x must be a variable of the problem, and z one of its parameters.")
    if any(x.attributes[name] for name in ("symmetric", "PSD", "NSD", "diag", "sparsity")):
        raise ValueError("x may have a sign or bounds; write any other structure as constraints.")
    if (width := as_samples(samples, "samples").shape[1]) != z.size:
        raise ValueError(f"samples has {width} columns, but {z.name()} has {z.size} entries.")
    tensor, first, dims = _canonical(problem, x, z)
    later, moved = np.setdiff1d(np.arange(tensor.shape[1] - 1), first), tensor[..., :-1].any(axis=2)
    if moved[:, later].any():
        raise ValueError(
            f"{z.name()} may multiply {x.name()}, but no variable that is chosen after it."
        )

    # Rows are joined by a cone or by a later variable. Those that are joined to neither the outcome nor
    # the objective limit the decisions.
    sizes = [1] * (dims.zero + dims.nonneg) + [*dims.soc, 1]
    in_cone = np.repeat(np.eye(len(sizes), dtype=bool), sizes, axis=0)
    links = np.hstack([tensor[:, later, -1] != 0, in_cone])
    part = csgraph.connected_components(links.astype(float) @ links.T)[1]
    staged = np.isin(part, [*part[moved.any(axis=1)], part[-1]])
    second = links[staged, : later.size].any(axis=0)
    own = np.concatenate([first, later[~second], [-1]])
    limits = tensor[~staged][:, own, -1]
    decisions = _decisions(-limits[:, :-1], limits[:, -1], _cones(dims, ~staged[:-1]))

    # The cost of each coordinate of the outcome gets a variable of its own, so that it joins no others.
    whole, rows = tensor[staged][:, later[second], -1], tensor[staged][:, own]
    paid = np.flatnonzero(rows[-1, :, :-1].any(axis=0))
    costs = rows[-1] * np.eye(z.size + 1)[[*paid, -1], None]
    cones, count, width = _cones(dims, staged[:-1]), paid.size, whole.shape[1]
    B = np.vstack([np.pad(whole[:-1], ((0, 0), (0, count))), np.eye(count, width + count, width)])
    rhs, cones = from_array(np.concatenate([-rows[:-1], costs])), [*cones, Nonneg(count)]
    recourse = Recourse(B, np.append(whole[-1], np.ones(count)), rhs, cones, rule=rule)
    built = Model(recourse, samples, decisions, support, penalty, sample_weight=sample_weight)
    return replace(built, hidden=int(np.sum(~second)))
