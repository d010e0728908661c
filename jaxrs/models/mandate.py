"""Limits and fees on a portfolio, as one set of variables.

The variables are the weights `x`, which sum to one; then, if trades matter, `t >= abs(x - previous)`;
and then, if the gross exposure is limited, `g >= abs(x)`. Every limit is linear in those.
"""

from collections.abc import Sequence
from typing import Any, TypedDict

import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxrs.conic.cones.layout import Layout
from jaxrs.conic.cones.specs import Nonneg, Zero
from jaxrs.runtime import checks
from jaxrs.runtime.context import fixed, traced_leaves
from jaxrs.runtime.implicit import INWARD, when_differentiated
from jaxrs.runtime.records import replace
from jaxrs.satisficing import labels, optima
from jaxrs.satisficing.sets import Bounds, Constraints, Set, without_idle_rows

_EDGE = 1e-9  # the rounding that a point on a limit may show
_MOST_INVESTED = 1.5  # weights that sum to more are no fractions of a fund


class ConflictError(ValueError):
    """Limits that cannot all hold."""


class Limits(TypedDict, total=False):
    """The keywords of `portfolio` that make a mandate."""

    bounds: tuple[ArrayLike, ArrayLike] | None
    groups: Sequence[tuple[Sequence[Any], ArrayLike | None, ArrayLike | None]] | None
    gross: ArrayLike | None
    previous: ArrayLike | None
    turnover: ArrayLike | None
    cost: ArrayLike | None


def numbers(value: Any, name: str, n: int | None, names: Any = None) -> Array:
    """One number, or with `n` one for each asset. They may be infinite."""
    xp, values = checks.host(checks.as_float(labels.matched(value, names, name), name))
    if values.shape not in ((), (n,)):
        each = "" if n is None else f", or one for each of the {n} assets"
        raise ValueError(f"{name} must be one number{each}, but has shape {values.shape}.")
    checks.require(values == values, f"{name} holds NaN.")
    return checks.as_float(values if n is None else xp.broadcast_to(values, n), name)


class Mandate(Set):
    lo: Float[Array, " n"]
    hi: Float[Array, " n"]
    members: Float[Array, "groups n"]
    least: Float[Array, " groups"]
    most: Float[Array, " groups"]
    gross: Array | None
    previous: Float[Array, " n"] | None
    turnover: Array | None
    cost: Float[Array, " n"] | None

    def __init__(self, n: int, names: tuple[Any, ...] | None, limits: Limits):
        given: dict[str, Any] = {name: v for name, v in limits.items() if v is not None}
        try:
            lo, hi = given.get("bounds", (0.0, 1.0))
            groups = [(members, least, most) for members, least, most in given.get("groups", ())]
        except (TypeError, ValueError):
            raise ValueError("bounds must be (lo, hi), and each group (members, lo, hi).") from None
        self.lo = numbers(-np.inf if lo is None else lo, "bounds", n, names)
        self.hi = numbers(np.inf if hi is None else hi, "bounds", n, names)
        members = [labels.chosen(group[0], n, names, "A group") for group in groups]
        self.members = checks.as_float(np.reshape(members, (-1, n)), "groups")
        self.least, self.most = (
            numbers([end if g[i] is None else g[i] for g in groups], "A group's limit", len(groups))
            for i, end in ((1, -np.inf), (2, np.inf))
        )
        self.gross = numbers(given["gross"], "gross", None) if "gross" in given else None
        self.previous = self.turnover = self.cost = None
        if given.keys() & {"turnover", "cost"}:
            if "previous" not in given:
                raise ValueError("turnover and cost need previous, the weights that are held now.")
            self.previous = numbers(given["previous"], "previous", n, names)
            self.turnover = numbers(given.get("turnover", np.inf), "turnover", None)
            self.cost = numbers(given.get("cost", 0.0), "cost", n, names)
        self.valid()
        for name, at_edge in self._edges().items():
            value, sign = getattr(self, name), -1 if name in ("lo", "least") else 1
            if traced_leaves(value):
                setattr(self, name, value + sign * at_edge * when_differentiated(value, INWARD))

    def _edges(self) -> dict[str, Any]:
        """Where each limit is at the end of its range, and so has a derivative on one side alone."""
        xp, own = checks.host(fixed(vars(self)))
        lo, hi, tied = own["lo"], own["hi"], own["least"] == own["most"]
        ends = {"gross": 1.0, "turnover": 0.0, "cost": 0.0}
        return {
            "lo": (lo == hi) | (xp.abs(lo.sum() - 1) < _EDGE),
            "hi": (lo == hi) | (xp.abs(hi.sum() - 1) < _EDGE),
            "least": tied,
            "most": tied,
            **{name: own[name] == end for name, end in ends.items() if own[name] is not None},
        }

    def __repr__(self) -> str:
        shown = [f"{self.lo.size} weights"] + ["groups"] * (len(self.members) > 0)
        shown += ["gross"] * (self.gross is not None) + ["trades"] * (self.cost is not None)
        return f"Mandate({', '.join(shown)})"

    def valid(self) -> checks.Flag:
        xp, own = checks.host(self)
        valid = checks.require(own.lo <= own.hi, "bounds needs lo <= hi for every asset.")
        valid &= checks.require(own.least <= own.most, "A group needs lo <= hi.")
        if own.cost is not None:
            valid &= checks.require_finite(own.previous, "previous")
            valid &= checks.require_finite(own.cost, "cost")
            valid &= checks.require(
                own.previous.sum() <= _MOST_INVESTED,
                "previous sums to far more than one; give fractions of the fund, such as 0.6 for 60%.",
            )
            signed = xp.all(own.cost >= 0) & (own.turnover >= 0)
            valid &= checks.require(signed, "cost and turnover must not be negative.")
        return valid if own.gross is None else valid & (own.gross == own.gross)

    def distances(self) -> list[tuple[Any, Any]]:
        """For each further run of variables, the point that it is measured from and its sum's limit."""
        runs = (self.previous, self.turnover), (np.zeros(self.lo.size), self.gross)
        return [run for run in runs if run[1] is not None]

    def anchors(self) -> Array | None:
        points = [point for point, _ in self.distances()]
        return checks.as_float(points, "previous") if points else None

    def fees(self) -> Any:
        """On the variables after the weights."""
        xp, own = checks.host(self)
        fees = [] if own.cost is None else [own.cost]
        return xp.concatenate([*fees, np.zeros(own.lo.size * (own.gross is not None))])

    @property
    def dimension(self) -> int:
        return self.lo.size * (1 + len(self.distances()))

    def longest(self) -> Any:
        """A bound on the sum of the positive weights."""
        xp, own = checks.host(self)
        bound = xp.minimum(xp.maximum(own.hi, 0).sum(), 1 - xp.minimum(own.lo, 0).sum())
        return bound if own.gross is None else xp.minimum(bound, (1 + own.gross) / 2)

    def bounds(self, n: int) -> Bounds:
        xp, own, longest = checks.host(self, self.longest())
        lo, hi = xp.maximum(own.lo, 1 - longest), xp.minimum(own.hi, longest)
        far = [xp.maximum(hi - point, point - lo) for point, _ in own.distances()]
        return xp.concatenate([lo, np.zeros(n - lo.size)]), xp.concatenate([hi, *far])

    def tight_bounds(self, n: int) -> Bounds:
        return self.bounds(n)

    def centre(self, n: int) -> Array:
        xp, own = checks.host(self)
        x = xp.clip(1 / own.lo.size, own.lo, own.hi)
        return xp.concatenate([x, *(xp.abs(x - point) for point, _ in own.distances())])

    def constraints(self, n: int) -> Constraints:
        xp, own, longest = checks.host(self, self.longest())
        weights, *runs = np.eye(n).reshape(-1, own.lo.size, n)
        sums = own.members @ weights
        rows = [
            (weights.sum(axis=0), 1.0),
            (weights, own.hi),
            (-weights, -own.lo),
            (sums, own.most),
            (-sums, -own.least),
        ]
        for run, (point, limit) in zip(runs, own.distances(), strict=True):
            # No portfolio is further from the point than this, so the sum always has a limit.
            limit = xp.minimum(limit, 2 * longest + xp.abs(point).sum())
            rows += [(weights - run, point), (-weights - run, -point), (run.sum(axis=0), limit)]
        A, b = xp.vstack([row for row, _ in rows]), xp.hstack([bound for _, bound in rows])
        return Constraints(*without_idle_rows(A, b), [Zero(1), Nonneg(b.size - 1)])


def require_feasible(mandate: Mandate, others: Set | None) -> None:
    """Refuse concrete limits that cannot all hold, naming some that conflict with none to spare.

    `others` is a further set of all the variables.
    """
    if checks.host(mandate, others)[0] is not np:
        return
    size = mandate.dimension

    def is_empty(region: Set) -> bool:
        A, b, cones = region.constraints(size)
        return bool(optima.minima(A, b[None], np.zeros((1, size)), Layout(cones))[0] == np.inf)

    if not is_empty(mandate if others is None else mandate & others):
        return
    alone = others is None or is_empty(mandate)
    limits: list[tuple[str, str, Any, float]]
    limits = [("the lower bounds", "lo", ..., -np.inf), ("the upper bounds", "hi", ..., np.inf)]
    for i in range(len(mandate.members)):
        limits.append((f"the lower limit of group {i}", "least", i, -np.inf))
        limits.append((f"the upper limit of group {i}", "most", i, np.inf))
    given = [name for name in ("gross", "turnover") if getattr(mandate, name) is not None]
    limits += [(name, name, ..., np.inf) for name in given]
    needed = [] if alone else ["decisions"]
    for name, field, place, none in limits:
        values = np.array(getattr(mandate, field))
        values[place] = none
        looser = replace(mandate, **{field: values})
        if is_empty(looser if alone else looser & others):
            mandate = looser
        else:
            needed.append(name)
    raise ConflictError(
        f"No weights that sum to one meet all of these limits: {', '.join(needed)}."
    )
