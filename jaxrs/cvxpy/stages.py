"""A CVXPY problem for one outcome as a two-stage `Model`."""

import itertools
from typing import Any

import cvxpy as cp
import numpy as np
from jax.typing import ArrayLike
from scipy.sparse import csgraph

from jaxrs.conic.cones.layout import Layout
from jaxrs.conic.cones.specs import SOC, Cone, Nonneg, Zero
from jaxrs.cvxpy import maps, outcome
from jaxrs.runtime import checks
from jaxrs.runtime.context import fixed
from jaxrs.runtime.records import replace
from jaxrs.satisficing import labels, second_stage, sets
from jaxrs.satisficing.biaffine import from_array
from jaxrs.satisficing.conic_set import ConicSet
from jaxrs.satisficing.model import Model, as_samples, as_weights
from jaxrs.satisficing.penalties import Penalty
from jaxrs.satisficing.recourse import Recourse
from jaxrs.satisficing.sets import Box, Polyhedron, Set

_EVEN = 30.0  # a cone whose rows are within this factor of each other is left alone


def _default_support(z: cp.Parameter, extremes: Any) -> Box:
    """The samples' range and a tenth of it more, within what the parameter declares."""
    declared = Box(*(end.ravel() for end in maps.range_of(z)))
    xp, seen = checks.host(fixed(extremes))
    checks.require(
        declared.contains(xp.stack(seen)),
        f"A sample breaks the sign or the bounds that {z.name()} declares.",
    )
    xp, (lo, hi), ends = checks.host(extremes, declared.bounds(z.size))
    wider = (xp.where(lo < hi, end, lo) for end in sets.widened(lo, hi))
    return Box(*(xp.clip(end, *ends) for end in wider))


def _keeps_sign(z: cp.Parameter, support: Set) -> bool:
    """Whether no outcome in the support is known to break the parameter's declared sign."""
    xp, (lo, hi) = checks.host(fixed(support).bounds(z.size))
    if xp is np and not support.is_box and (z.is_nonneg() or z.is_nonpos()):
        lo, hi = fixed(support).tight_bounds(z.size)
    return xp is not np or not (
        (z.is_nonneg() and lo.min() < 0) or (z.is_nonpos() and hi.max() > 0)
    )


def _even_out(tensor: np.ndarray, dims: Any, spread: np.ndarray) -> None:
    """CVXPY writes a square as `2uv >= ‖w‖²` with a constant `u` of about one, however large `w` is.

    This brings such a `u` to the size that the samples give `w`, and `v` as much the other way.
    """
    moves = np.abs(tensor[:-1, :, :-1]).sum(axis=1) @ spread
    sizes = second_stage.linked_sizes(tensor[:-1, :-1, -1], moves)
    starts = dims.zero + dims.nonneg + np.cumsum([0, *dims.soc])
    for first, end in itertools.pairwise(starts):
        if end - first < 3:
            continue
        u, v = (tensor[first] + sign * tensor[first + 1] for sign in (1, -1))
        size = np.linalg.norm(sizes[first + 2 : end])
        if np.count_nonzero(u) == 1 and u[-1, -1] > 0 and size > 0:
            factor = 2 * size / u[-1, -1]
            if not 1 / _EVEN < factor < _EVEN:
                tensor[first : first + 2] = [(u * factor + s * v / factor) / 2 for s in (1, -1)]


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
        support: As for `Model`. The default stays within the sign and the bounds that `z` declares, and
            holds a constant column still.
        penalty: As for `Model`.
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
    table, weights = as_samples(samples, "samples"), as_weights(sample_weight, samples)
    if table.shape[1] != z.size:
        raise ValueError(
            f"samples has {table.shape[1]} columns, but {z.name()} has {z.size} entries."
        )
    extremes = sets.extremes(table, weights)
    if support is None:
        support = _default_support(z, extremes)
    region = sets.as_set(labels.aligned((support,), labels.names_of(samples))[0], "support")
    xp, ends = checks.host(fixed(extremes))
    if xp is not np:
        xp, ends = checks.host(fixed(region).bounds(z.size))
    outcomes = np.nan_to_num(ends, posinf=0, neginf=0) if xp is np else np.zeros((2, z.size))
    tensor, first, dims = outcome.canonical(problem, x, z, outcomes, _keeps_sign(z, region))
    _even_out(tensor, dims, np.ptp(outcomes, axis=0))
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
    paid = paid if paid.size or whole.shape[1] else np.zeros(1, int)  # a stage needs a variable
    costs = rows[-1] * np.eye(z.size + 1)[[*paid, -1], None]
    cones, count, width = _cones(dims, staged[:-1]), paid.size, whole.shape[1]
    B = np.vstack([np.pad(whole[:-1], ((0, 0), (0, count))), np.eye(count, width + count, width)])
    rhs, cones = from_array(np.concatenate([-rows[:-1], costs])), [*cones, Nonneg(count)]
    recourse = Recourse(B, np.append(whole[-1], np.ones(count)), rhs, cones, rule=rule)
    built = Model(recourse, samples, decisions, support, penalty, sample_weight=sample_weight)
    return replace(built, hidden=int(np.sum(~second)))
