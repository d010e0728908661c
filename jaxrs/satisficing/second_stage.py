"""What a two-stage model's builder and its engine both ask of a second stage."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.conic.cones.layout import Layout
from jaxrs.losses import Loss
from jaxrs.runtime import checks
from jaxrs.runtime.compiled import stored
from jaxrs.satisficing import optima
from jaxrs.satisficing.biaffine import Biaffine
from jaxrs.satisficing.intervals import Bounds

# A cost that a solve has found is moved by this share before a sign is read off it.
SOLVED_TO = 1e-5
_ROUNDING = 1e-14  # of the terms of a row
_DEAR = 1e3  # times the cost of another way to meet a row
_LINKS = 3  # rows, along which a price is traced back to a cost

Sides = tuple[tuple[bool, bool], ...]  # for each coordinate, its lower and its upper side


class Reach(NamedTuple):
    """Where the samples can go, as far as that decides a program's shape."""

    endless: Sides
    held: tuple[bool, ...]


def _price_sizes(B: np.ndarray, d: Any, known: Any) -> Any:
    """For a row whose price has no bound, that of a vertex: it pays for some variable, and for what
    that takes from other rows."""
    xp, d, known = checks.host(d, known)
    B, sizes = np.abs(B), xp.where(known < np.inf, known, 0.0)
    inverse = np.divide(1, B, out=np.zeros_like(B), where=B > 0)
    for _ in range(_LINKS):
        worth = xp.maximum(xp.abs(d), xp.max(B * sizes[:, None], axis=0))
        sizes = xp.where(sizes > 0, sizes, xp.max(inverse * worth[None], axis=1))
    return _LINKS * xp.where(sizes > 0, sizes, 1.0)


def prices(B: Array, d: Array, layout: Layout) -> tuple[Any, bool]:
    """A bound on each row's price, the same across a cone; and whether every row has one.

    The extremes of `ρ_i` are the costs of the right-hand sides `±e_i`. On a `Nonneg` row the price
    is not negative, so one suffices. A traced `B` that has no such bounds gives no finite ones.
    """
    rows = np.append(np.arange(len(B)), np.flatnonzero(~layout.plan.inequality))
    sides = np.eye(len(B))[rows] * np.where(np.arange(rows.size) < len(B), 1, -1)[:, None]
    known, (_, B), (_, d) = checks.concrete(B), checks.host(B), checks.host(d)
    xp, costs = checks.host(optima.minima(-B, -np.pad(sides, ((0, 1), (0, 0))), d[None], layout)[0])
    checks.require(
        xp is not np or not np.isnan(costs[-1]) or not layout.plan.linear.all(),
        "HiGHS could not tell whether the recourse is bounded; bring B and d nearer to one.",
    )
    bounded = checks.require(
        costs != -np.inf,
        "The recourse is not bounded: some y with By in the cones has d·y < 0. Check the signs of d, "
        "or add the missing bounds on y to B.",
    )
    cone = np.repeat(np.arange(len(layout.entries)), [rows for _, rows, _ in layout.entries])
    cone = np.where(layout.plan.linear, -1 - np.arange(len(B)), cone)

    def by_cone(values: Any, rows: Any = ...) -> Any:
        xp, values = checks.host(values)
        return xp.max(xp.where(cone[:, None] == cone[rows].reshape(1, -1), values[None], 0), axis=1)

    found = by_cone(xp.abs(costs[:-1]), rows)
    if known is None:
        return xp.where(bounded, found, np.nan), True
    if xp is not np:
        costs = np.append(optima.minima(-B, -sides, np.zeros((1, d.size)), layout)[0], 0.0)
    endless = by_cone(~np.isfinite(costs[:-1]), rows) > 0
    sizes = by_cone(_price_sizes(known, d, xp.where(endless, np.inf, found)))
    return xp.where(bounded, xp.where(endless, sizes, found), np.nan), not endless.any()


def is_mixed(tensor: Any) -> Any:
    """For each row and coordinate of a right-hand side, whether a decision multiplies it."""
    return (tensor[:-1, :-1, :-1] != 0).any(axis=1)


def harmful(B: Array, layout: Layout, rhs: Biaffine) -> Sides:
    """Whether a fall, and a rise, of each coordinate might leave no second stage.

    One cannot if some `y` answers that change alone, and no decision has a part in it.
    """
    xp, B, tensor = checks.host(B, rhs.tensor)
    slopes = tensor[:-1, -1, :-1].T
    if xp is not np:
        return ((True, True),) * len(slopes)
    costs = optima.minima(-B, np.vstack([slopes, -slopes]), np.zeros((1, B.shape[1])), layout)[0]
    harms = ~np.isfinite(costs.reshape(2, -1)) | is_mixed(tensor).any(axis=0)
    return tuple(map(tuple, harms.T.tolist()))


def linked_sizes(B: Any, sizes: Any) -> Any:
    """The rows' sizes, where one that is zero takes the least that its variables have in other rows."""
    xp, B, sizes = checks.host(B, sizes)
    present, B = B != 0, xp.where(B != 0, xp.abs(B), 1.0)
    for _ in range(_LINKS):
        known = present & (sizes > 0)[:, None]
        units = xp.min(xp.where(known, sizes[:, None] / B, np.inf), axis=0, initial=np.inf)
        least = xp.min(xp.where(present, B * units[None], np.inf), axis=1, initial=np.inf)
        sizes = xp.where((sizes > 0) | (least == np.inf), sizes, least)
    return sizes


def centred_sizes(B: Any, tensor: Any, spread: Any, terms: Any) -> Any:
    """What a breach of each row is held against: how much the samples make it vary, which no origin
    changes. A row that they do not reach, or that multiplies `x` by `z`, has its `terms`."""
    xp, tensor, spread, terms = checks.host(tensor, spread, terms)
    varies = xp.where(is_mixed(tensor).any(axis=1), terms, xp.abs(tensor[:-1, -1, :-1]) @ spread)
    sizes = linked_sizes(B, varies)
    return xp.where(sizes > 0, sizes, terms)


def forgiven(B: Any, tensor: Any, x: Any, outcome: Any, spread: Any) -> Any:
    """By how much a solver's decision may break each row, at outcomes of this magnitude."""
    xp, tensor, x, outcome = checks.host(tensor, x, outcome)
    terms = xp.abs(xp.append(x, 1.0)) @ xp.abs(tensor[:-1]) @ xp.abs(xp.append(outcome, 1.0))
    return SOLVED_TO * centred_sizes(B, tensor, spread, terms) + _ROUNDING * terms


def rule_footprint(rows: int, columns: int, samples: int, n_z: int) -> float:
    """About the fewest numbers that the affine rule takes: a dense block for each side of each sample."""
    height = max(rows - columns, 0) + 1
    return 2.0 * samples * (n_z + 1) * height * (rows + 8 * height)


def cost_range(B: Array, d: Array, layout: Layout, outputs: Bounds) -> Bounds:
    """Safe bounds on the cost, from bounds on the right-hand side and then on the first stage's cost.

    The cost rises with each of those.
    """
    xp, B, d, (lo, hi) = checks.host(B, d, outputs)
    bounded = xp.all(xp.isfinite(xp.stack([lo, hi])), axis=1)
    ends = xp.where(bounded[:, None], xp.stack([lo, hi]), 0.0)
    costs = ends[:, -1] + optima.minima(-B, -ends[:, :-1], d[None], layout)[0]
    least, most = xp.where(bounded, costs, np.array([-np.inf, np.inf]))
    return least, most


@stored
def _slope_at_least(loss: Loss, least: Array, most: Array) -> Array:
    first, last, unit = loss.span(least.dtype)
    size = jnp.where(jnp.isfinite(most - least), most - least, unit)
    return loss.jet(jnp.clip(least + SOLVED_TO * size, first, last))[1]


def increases(loss: Loss, least: Any, most: Any) -> checks.Flag:
    """Whether a convex loss increases on a range of the cost."""
    return np.True_ if loss.increasing else checks.host(_slope_at_least(loss, least, most))[1] >= 0


class Usual(NamedTuple):
    """The sizes of the prices while no dear slack is in use. Their bounds are far larger."""

    prices: Array
    slacks: Array  # whether each row is the bound on such a slack
    avoidable: Array  # whether some decision needs none at the support's two far corners


def usual_prices(
    B: Array, d: Array, layout: Layout, rhs: Biaffine, decisions: Any, support: Any
) -> Usual | None:
    """`None` if there are no dear slacks."""
    n_x, n_z = (size - 1 for size in rhs.tensor.shape[1:])
    A, b, cones = decisions.constraints(n_x)
    xp, B, d, tensor, A, b, ends = checks.host(B, d, rhs.tensor, A, b, support.bounds(n_z))
    if xp is not np:
        return None
    alone = np.count_nonzero(B, axis=1) == 1
    rates = np.abs(d) / np.where(B[~alone] == 0, np.nan, np.abs(B[~alone]))  # for a unit of a row
    least = np.min(rates, axis=1, where=rates > 0, initial=np.inf, keepdims=True)
    ordinary = np.max(rates, axis=1, where=rates < _DEAR * least, initial=0.0, keepdims=True)
    capped = np.max(ordinary * np.abs(B[~alone]), axis=0, initial=0.0)
    excess = np.where((capped > 0) & (d > _DEAR * capped), d - capped, 0.0)
    if not excess.any():
        return None

    def does_without(corner: np.ndarray) -> bool:
        side = tensor[:-1] @ np.append(corner, 1.0)
        rows = np.block([[A, np.zeros((len(A), d.size))], [side[:, :-1], -B]])
        data = np.append(b, -side[:, -1])[None], np.append(np.zeros(n_x), excess)[None]
        return optima.minima(rows, *data, Layout([*cones, *layout.cones()]))[0][0] <= 0

    own = ((B != 0) @ excess) / np.where(alone, np.abs(B).sum(axis=1), np.inf)
    sizes = checks.as_float(prices(B, d - excess, layout)[0] + own, "prices")
    avoidable = np.isfinite(ends).all() and all(map(does_without, ends))
    return Usual(sizes, *checks.on_device((own > 0, np.array(avoidable))))
