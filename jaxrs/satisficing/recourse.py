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
from jaxrs.runtime import checks, memory
from jaxrs.runtime.context import fixed
from jaxrs.runtime.records import replace
from jaxrs.satisficing import evaluations, ranges, second_stage, separable
from jaxrs.satisficing.biaffine import Biaffine, Function, extract, with_one
from jaxrs.satisficing.evaluations import Dualisable
from jaxrs.satisficing.optima import optimal_value
from jaxrs.satisficing.penalties import L1, Penalty
from jaxrs.satisficing.sets import Set

_MOST_CORNER_VARIABLES = 400  # each is one more in a dense system
_MOST_AT_ONCE = (
    250_000  # entries of B; a larger one is analysed only for a model that is known to fit
)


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
    prices: Any = eqx.field(repr=False)  # for each row: its bound, or else its size
    directions: Array | None = eqx.field(repr=False)
    parts: separable.Parts | None = eqx.field(repr=False, default=None)
    usual: second_stage.Usual | None = eqx.field(repr=False, default=None)
    complete: bool = eqx.field(static=True, repr=False, default=True)
    # If it is not, the sides of the support's box that might leave no second stage.
    sides: second_stage.Sides = eqx.field(static=True, repr=False, default=())
    reach: second_stage.Reach | None = eqx.field(static=True, repr=False, default=None)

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
        if scipy.sparse.issparse(B):
            memory.require_numbers(3.0 * B.shape[0] * B.shape[1], f"B, of shape {B.shape},")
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
        self.B, self.d, self.prices, self.complete = B, d, None, True
        self.sides, self.usual, self.reach = (), None, None
        if B.size <= _MOST_AT_ONCE:
            self.B, self.d, self.prices, self.complete = self._analysis()

    def _analysis(self) -> tuple[Array, Array, Array, bool]:
        """`B` and `d` with independent columns, the prices, and whether the recourse is complete."""
        prices, complete = second_stage.prices(*fixed((self.B, self.d, self.layout)))
        if not complete and (self.rule == "primal" or self.loss is not None):
            raise ValueError(
                'rule="primal" and a loss need complete recourse, which has a y for every right-hand '
                "side. Give each capacity a slack with a cost, or leave them out."
            )
        # With bounded recourse, a dependent column offers nothing that the others do not.
        (xp, B), (_, d) = checks.host(self.B), checks.host(self.d)
        keep = _independent_columns(B) if xp is np else slice(None)
        B, d = checks.on_device((B[:, keep], d[keep]))
        return B, d, checks.as_float(prices, "prices"), complete

    def footprint(self, samples: int, n_x: int, n_z: int) -> float:
        """A large stage takes long to analyse, so there the affine rule that it would need counts too."""
        rows, columns = self.B.shape
        own = 4.0 * rows * ((n_x + 1) * (n_z + 1) + rows + 2 * columns)
        known = checks.concrete(self.B) if self.prices is None else None
        coupled = known is not None and (np.count_nonzero(known, axis=1) > 1).any()
        return own + coupled * second_stage.rule_footprint(rows, columns, samples, n_z)

    def bind(self, n_x: int, n_z: int, decisions: Set, support: Set) -> Self:
        if self.prices is None:
            fields = zip(("B", "d", "prices", "complete"), self._analysis(), strict=True)
            analysed = replace(self, **dict(fields))
            return analysed.bind(n_x, n_z, decisions, support)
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
        sides = () if self.complete else second_stage.harmful(self.B, self.layout, rhs)
        bound = replace(self, rhs=rhs, cost=None, directions=directions, sides=sides)
        few = support.is_box and self.affords(2 ** sum(map(all, sides)))
        if linear and self.rule != "primal" and (few or not any(map(any, sides))):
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

    def affords(self, corners: int) -> bool:
        """Whether so many corners of the support may each have a second stage of their own."""
        return corners == 1 or corners * self.d.size <= _MOST_CORNER_VARIABLES

    def reach_in(self, support: Set, scale: Any) -> second_stage.Reach:
        """For traced data, what was seen when the model was built; and else nothing unusual."""
        n = len(self.sides)
        endless, held = self.reach or (((False, False),) * n, (False,) * n)
        (xp, ends), known = checks.host(fixed(support).bounds(n)), checks.concrete(fixed(scale))
        return second_stage.Reach(
            tuple(map(tuple, np.isinf(ends).T.tolist())) if xp is np else endless,
            held if known is None else tuple((known == 0).tolist()),
        )

    def within(self, support: Set, scale: Any) -> Self:
        if self.complete:
            return self
        reach, tensor = self.reach_in(support, scale), checks.concrete(fixed(self.rhs.tensor))
        if tensor is not None and support.is_box and self.layout.plan.linear.all():
            free = ~np.array(reach.held) & ~second_stage.is_mixed(tensor).any(axis=0)
            for coordinate, upper in np.argwhere(free[:, None] & self.sides & reach.endless):
                raise ValueError(
                    f"No decision leaves a second stage once coordinate {coordinate} of z has "
                    f"{('fallen', 'risen')[upper]} far enough. Bound the support, or add a slack with a "
                    "cost."
                )
        return replace(self, reach=reach)

    def coefficients(self, n_x: int, n_z: int) -> Any:
        xp, prices, tensor = checks.host(self.sizes, self.rhs.tensor)
        return xp.append(prices, 1.0)[:, None, None] * tensor

    def pieces(self) -> Float[Array, "pieces parts n_x+1 n_z+1"]:
        """The two-stage cost as a sum of maxima, if it has `parts`."""
        assert self.parts is not None
        return separable.pieces(self.parts, self.B, self.d, self.rhs)

    def __call__(self, x: Array, z: Array) -> Array:
        return self.losses(x, z[None], jnp.zeros_like(z))[0]

    def losses(self, x: Array, points: Array, spread: Array) -> Array:
        def cost(z: Array) -> Array:
            outputs = self.rhs(x, z)
            if self.parts is None:
                program = ConeProgram(-self.B, -outputs[:-1], self.d, cones=self.layout.cones())
                return outputs[-1] + optimal_value(solve(program))
            total = jnp.sum(jnp.max(self.pieces() @ with_one(z) @ with_one(x), axis=0))
            if self.complete:
                return total
            answered = separable.has_response(self.B, outputs[:-1] - slack)
            return jnp.where(answered, total, jnp.inf)

        if self.parts is not None and not self.complete:
            largest = jnp.max(jnp.abs(points), axis=0)
            slack = second_stage.forgiven(*fixed((self.B, self.rhs.tensor, x, largest, spread)))
        return jax.vmap(cost if self.loss is None else lambda z: self.loss(cost(z)))(points)

    def pairs_with(self, penalty: Penalty, support: Set) -> bool:
        suits = self.rule != "primal" or isinstance(penalty, L1)
        return suits and super().pairs_with(penalty, support)

    def valid(self) -> checks.Flag:
        valid = checks.all_finite((self.B, self.d, self.rhs, self.loss, self.prices))
        valid &= self.layout.valid()
        if self.loss is None:
            return valid
        return valid & self.loss.valid() & (self.domain[0] <= self.domain[1])
