"""Two-stage evaluations: the cost of the best response once `z` is known.

By duality that cost is the largest `ρ·rhs` over the prices `{ρ in K* : Bᵀρ = d}`. The recourse is
bounded exactly when that set is not empty. Where the set is unbounded, as a capacity makes it, some
right-hand sides have no response, and a decision must avoid them on all of the support.
"""

from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxrs import losses
from jaxrs.conic.cones.layout import Layout
from jaxrs.conic.cones.specs import Cone, Nonneg
from jaxrs.conic.program import ConeProgram
from jaxrs.conic.solve import solve
from jaxrs.runtime import checks
from jaxrs.runtime.context import fixed
from jaxrs.runtime.records import replace
from jaxrs.satisficing import evaluations, ranges, second_stage, separable
from jaxrs.satisficing.biaffine import Biaffine, Function, extract, with_one
from jaxrs.satisficing.evaluations import Dualisable
from jaxrs.satisficing.optima import optimal_value
from jaxrs.satisficing.penalties import L1, Penalty
from jaxrs.satisficing.sets import Set

_MOST_CORNER_VARIABLES = 400  # each is one more in a dense system


def _independent_columns(B: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(B, axis=0)
    columns = B / np.where(lengths > 0, lengths, 1)
    _, triangle, order = scipy.linalg.qr(columns, mode="economic", pivoting=True)
    return np.sort(order[: np.sum(np.abs(triangle.diagonal()) > 1e-12)])


class Recourse(Dualisable):
    """`cost(x) + min {d·y : By - rhs(x, z) in cones}`.

    Args:
        B: The recourse matrix. Its rows may be bounds and capacities. A decision must then leave a
            second stage for every outcome in the support.
        d: The cost of each recourse variable.
        rhs: A JAX function of `(x, z)`, affine in each, with one entry for each row of `B`.
        cones: By default `Nonneg`.
        cost: The first-stage cost, an affine function of `x`; by default zero.
        rule: `"dual"` is the paper's affine dual rule. `"tight"` is never looser, and is what `"auto"`
            stands for. `"primal"` is the paper's `y = q + Qζ + q†‖ζ‖₁`, for the linear case with `L1`.
        loss: A loss that increases wherever the cost can go. The evaluation is then the disutility
            `loss(two-stage cost)`.
        domain: The featured domain of that loss; by default, bounds derived for the cost.

    Raises:
        ValueError: If shapes do not match, or the cost of the recourse is not bounded below.
    """

    B: Float[Array, "rows n_y"]
    d: Float[Array, " n_y"]
    rhs: Any  # once bound, with the first-stage cost as one more output
    layout: Layout = eqx.field(repr=False)
    cost: Any
    loss: losses.Loss | None
    domain: Any
    rule: str = eqx.field(static=True)
    prices: Float[Array, " rows"] = eqx.field(repr=False)  # their bounds, or else their sizes
    directions: Array | None = eqx.field(repr=False)
    parts: separable.Parts | None = eqx.field(repr=False, default=None)
    usual: second_stage.Usual | None = eqx.field(repr=False, default=None)
    complete: bool = eqx.field(static=True, repr=False, default=True)
    # If it is not, the sides of the support's box that might leave no second stage.
    sides: second_stage.Sides = eqx.field(static=True, repr=False, default=())

    def __init__(
        self,
        B: Any,
        d: ArrayLike,
        rhs: Function,
        cones: Sequence[Cone] | None = None,
        cost: Callable[[Array], Array] | None = None,
        rule: str = "auto",
        *,
        loss: losses.Loss | None = None,
        domain: tuple[ArrayLike, ArrayLike] | None = None,
    ):
        B = checks.as_finite(B.toarray() if scipy.sparse.issparse(B) else B, "B", 2)
        d = checks.as_finite(d, "d", 1)
        self.layout = Layout([Nonneg(len(B))] if cones is None else cones)
        self.rhs, self.cost, self.directions, self.parts = rhs, cost, None, None
        self.rule = evaluations.as_rule(rule, ("auto", "tight", "dual", "primal"))
        self.loss = None if loss is None else losses.bind(loss, 1)
        self.domain = evaluations.as_domain(domain)
        if B.shape != (self.layout.rows, d.size):
            raise ValueError(
                f"B has shape {B.shape}, but cones and d call for {(self.layout.rows, d.size)}."
            )
        linear = self.layout.plan.inequality.all()
        if rule == "primal" and (loss is not None or not linear):
            raise ValueError('rule="primal" needs Nonneg cones and no loss; use rule="dual".')
        if loss is not None and not linear:
            raise ValueError("A loss on a two-stage cost needs linear recourse, with Nonneg cones.")
        prices, self.complete = second_stage.prices(*fixed((B, d, self.layout)))
        self.prices, self.sides, self.usual = checks.as_float(prices, "prices"), (), None
        if not self.complete and (rule == "primal" or loss is not None):
            raise ValueError(
                'rule="primal" and a loss need complete recourse, which has a y for every right-hand '
                "side. Give each capacity a slack with a cost, or leave them out."
            )
        # With bounded recourse, a dependent column offers nothing that the others do not.
        (xp, B), (_, d) = checks.host(B), checks.host(d)
        keep = _independent_columns(B) if xp is np else slice(None)
        self.B, self.d = checks.on_device((B[:, keep], d[keep]))

    def bind(self, n_x: int, n_z: int, decisions: Set, support: Set) -> Self:
        rhs = extract(self.rhs, n_x, n_z, "rhs")
        if not isinstance(self.rhs, Biaffine):
            if rhs.outputs != len(self.B):
                raise ValueError(
                    f"rhs returns {rhs.outputs} entries, but B has {len(self.B)} rows."
                )
            tensor: Any = np.zeros((1, n_x + 1, n_z + 1))
            if self.cost is not None:
                tensor = extract(lambda x, z: self.cost(x), n_x, n_z, "cost").tensor
            if len(tensor) != 1:
                raise ValueError(f"cost must return one number, but returns {len(tensor)}.")
            xp, parts = checks.host([rhs.tensor, tensor])
            rhs = Biaffine(checks.as_float(xp.concatenate(parts), "rhs"))
        linear, directions, parts = self.layout.plan.inequality.all(), None, None
        if linear and self.rule in ("auto", "tight"):
            directions = ranges.directions(rhs, decisions)
        sides = () if self.complete else second_stage.harmful(self.B, self.layout, rhs, support)
        bound = replace(self, rhs=rhs, cost=None, directions=directions, sides=sides)
        if linear and self.rule != "primal" and bound.has_few_corners(support):
            d = None if self.complete else self.d
            parts = separable.of(self.B, d, rhs, joining=self.rule != "dual")
        if self.loss is None and self.rule != "primal":
            usual = second_stage.usual_prices(self.B, self.d, self.layout, rhs, decisions, support)
            bound = replace(bound, usual=usual)
        bound = replace(bound, parts=parts)
        if self.loss is None or (self.domain is not None and self.loss.increasing):
            return bound
        outputs = ranges.over(rhs, decisions, support)
        costs = second_stage.cost_range(self.B, self.d, self.layout, outputs)
        xp, (least, most), (lo, hi) = checks.host(costs, self.domain or costs)
        with jax.ensure_compile_time_eval():
            rises = second_stage.increases(self.loss, xp.maximum(lo, least), xp.minimum(hi, most))
        checks.require(
            rises,
            "The loss on a two-stage cost must be increasing wherever that cost can go, but it "
            "falls at the least cost. Use an increasing loss, such as Exponential or SquaredHinge.",
        )
        ends = checks.host(rises, lo)[0].where(rises, lo, np.nan), hi
        return replace(bound, domain=tuple(checks.as_float(end, "domain") for end in ends))

    @property
    def sizes(self) -> Array:
        """Of the prices, which the rows are scaled by."""
        if self.usual is None:
            return self.prices
        xp, (usual, _, avoidable), bounds = checks.host(self.usual, self.prices)
        return xp.where(avoidable, usual, bounds)

    def has_few_corners(self, support: Set) -> bool:
        """Whether a second stage for each of a few corners shows that every outcome has one."""
        corners = 2 ** sum(map(all, self.sides))
        few = corners == 1 or corners * self.d.size <= _MOST_CORNER_VARIABLES
        return not any(map(any, self.sides)) or (support.is_box and few)

    def coefficients(self, n_x: int, n_z: int) -> Any:
        xp, prices, tensor = checks.host(self.sizes, self.rhs.tensor)
        return xp.append(prices, 1.0)[:, None, None] * tensor

    def pieces(self) -> Float[Array, "pieces parts n_x+1 n_z+1"]:
        """The two-stage cost as a sum of maxima, if it has `parts`."""
        assert self.parts is not None
        return separable.pieces(self.parts, self.B, self.d, self.rhs)

    def __call__(self, x: Array, z: Array) -> Array:
        if self.parts is not None:
            cost = jnp.sum(jnp.max(self.pieces() @ with_one(z) @ with_one(x), axis=0))
            if not self.complete:
                cost = jnp.where(separable.has_response(self.B, self.rhs(x, z)), cost, jnp.inf)
        else:
            outputs = self.rhs(x, z)
            program = ConeProgram(-self.B, -outputs[:-1], self.d, cones=self.layout.cones())
            cost = outputs[-1] + optimal_value(solve(program))
        return cost if self.loss is None else self.loss(cost)

    def pairs_with(self, penalty: Penalty, support: Set) -> bool:
        suits = self.rule != "primal" or isinstance(penalty, L1)
        return suits and super().pairs_with(penalty, support)

    def valid(self) -> checks.Flag:
        valid = checks.all_finite((self.B, self.d, self.rhs, self.loss, self.prices))
        valid &= self.layout.valid()
        if self.loss is None:
            return valid
        return valid & self.loss.valid() & (self.domain[0] <= self.domain[1])
