"""Two-stage evaluations: the cost of the best response once `z` is known.

By duality that cost is the largest `ρ·rhs` over the prices `{ρ in K* : Bᵀρ = d}`. The recourse is
complete exactly when that set is bounded, and bounded exactly when it is not empty.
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

from jaxrs import checks, losses
from jaxrs.compiled import stored
from jaxrs.conic.cones.layout import Layout
from jaxrs.conic.cones.specs import Cone, Nonneg, Perspective, Zero
from jaxrs.conic.program import ConeProgram
from jaxrs.conic.solve import solve
from jaxrs.conic.status import Status
from jaxrs.records import replace
from jaxrs.satisficing import dual_forms, evaluations, primal_rule
from jaxrs.satisficing.assembly import Blocks
from jaxrs.satisficing.biaffine import Biaffine, Function, extract, with_one
from jaxrs.satisficing.dual_forms import DualForm
from jaxrs.satisficing.evaluations import Domain, Dualisable
from jaxrs.satisficing.penalties import L1, Penalty
from jaxrs.satisficing.pieces import Rule
from jaxrs.satisficing.question import Adversary
from jaxrs.satisficing.sets import Set
from jaxrs.satisficing.situation import Situation
from jaxrs_kernels.blocks import positive_or

# A cost that a solve has found is moved by this share before a sign is read off it.
_SOLVED_TO = 1e-5


def _independent_columns(B: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(B, axis=0)
    _, triangle, order = scipy.linalg.qr(
        B / np.where(lengths > 0, lengths, 1), mode="economic", pivoting=True
    )
    return np.sort(order[: np.sum(np.abs(triangle.diagonal()) > 1e-12)])


def optimal_value(program: ConeProgram) -> Array:
    found = solve(program)
    return jnp.where(found.status == int(Status.SOLVED), found.objective, jnp.nan)


@stored
def _prices(B: Array, d: Array, layout: Layout) -> tuple[Array, Array]:
    """A bound on each row's price, the same across a cone, and the status of finding each.

    The extremes of `ρ_i` are the costs of the right-hand sides `±e_i`. On a `Nonneg` row the price
    is not negative, so one suffices.
    """
    others = np.flatnonzero(~layout.plan.inequality)
    sides = np.vstack([np.eye(len(B)), -np.eye(len(B))[others]])
    found = jax.vmap(lambda side: solve(ConeProgram(-B, -side, d, cones=layout.cones())))(sides)
    sizes = jnp.abs(found.objective)
    sizes = sizes[: len(B)].at[others].max(sizes[len(B) :])
    grouped = layout.each(layout.groups(B.dtype), "uniform", layout.gather(sizes))
    status = found.status[: len(B)].at[others].max(found.status[len(B) :])
    return grouped[layout.plan.place], status


class Recourse(Dualisable):
    """`cost(x) + min {d·y : By - rhs(x, z) in cones}`.

    Args:
        B: The recourse matrix. The recourse must be complete (feasible for every right-hand side)
            and bounded.
        d: The cost of each recourse variable.
        rhs: A JAX function of `(x, z)`, affine in each, with one entry for each row of `B`.
        cones: By default `Nonneg`.
        cost: The first-stage cost, an affine function of `x`; by default zero.
        rule: `"dual"` is the paper's affine dual rule, and `"tight"` is never looser. `"primal"` is
            the paper's `y = q + Qζ + q†‖ζ‖₁`, for the linear case with `L1`.
        loss: A loss that increases wherever the cost can go. The evaluation is then the disutility
            `loss(two-stage cost)`.
        domain: The featured domain of that loss; by default, bounds derived for the cost.

    Raises:
        ValueError: If shapes do not match, or the recourse is not complete or not bounded.
    """

    B: Float[Array, "rows n_y"]
    d: Float[Array, " n_y"]
    rhs: Any  # once bound, with the first-stage cost as one more output
    layout: Layout = eqx.field(repr=False)
    cost: Any
    loss: losses.Loss | None
    domain: Any
    rule: str = eqx.field(static=True)
    prices: Float[Array, " rows"] = eqx.field(repr=False)  # bounds on them
    directions: Array | None = eqx.field(repr=False)

    def __init__(
        self,
        B: Any,
        d: ArrayLike,
        rhs: Function,
        cones: Sequence[Cone] | None = None,
        cost: Callable[[Array], Array] | None = None,
        rule: str = "dual",
        *,
        loss: losses.Loss | None = None,
        domain: tuple[ArrayLike, ArrayLike] | None = None,
    ):
        B = checks.as_float(B.toarray() if scipy.sparse.issparse(B) else B, "B", 2)
        d = checks.as_float(d, "d", 1)
        self.layout = Layout([Nonneg(len(B))] if cones is None else cones)
        self.rhs, self.cost, self.directions = rhs, cost, None
        self.rule = evaluations.as_rule(rule, ("dual", "tight", "primal"))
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
        checks.require_finite(B, "B")
        checks.require_finite(d, "d")
        self.prices = self._require_complete(B, d)
        # With bounded recourse, a dependent column offers nothing that the others do not.
        (xp, B), (_, d) = checks.host(B), checks.host(d)
        keep = _independent_columns(B) if xp is np else slice(None)
        self.B, self.d = checks.on_device((B[:, keep], d[keep]))

    def _require_complete(self, B: Array, d: Array) -> Array:
        """The bounds on the prices, which are not finite if traced data fail."""
        with jax.ensure_compile_time_eval():
            prices, status = _prices(*jax.lax.stop_gradient((B, d, self.layout)))
        if (known := checks.concrete(status)) is None:
            return prices
        if (known == Status.INFEASIBLE).any():
            rows = np.flatnonzero(known == Status.INFEASIBLE).tolist()
            raise ValueError(
                f"The recourse is not complete: no y meets every right-hand side in rows {rows} "
                "of B, counted from 0. To complete it, add a column to B that is 1 in such a row "
                "and 0 elsewhere (for an equality, also one that is -1), give it a high cost in d, "
                "and add a row that keeps it non-negative. A row that only keeps a variable within "
                "a bound needs that too."
            )
        if (known == Status.UNBOUNDED).any():
            raise ValueError(
                "The recourse is not bounded: some y with By in the cones has d·y < 0. Check the "
                "signs of d, or add the missing bounds on y to B."
            )
        return prices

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
        one_sided = self.rule == "tight" and self.layout.plan.inequality.all()
        directions = rhs.directions(decisions) if one_sided else None
        bound = replace(self, rhs=rhs, cost=None, directions=directions)
        if self.loss is None or (self.domain is not None and self.loss.increasing):
            return bound
        with jax.ensure_compile_time_eval():
            domain, rises = _domain(bound, checks.on_device(rhs.range_over(decisions, support)))
        checks.require(
            rises,
            "The loss on a two-stage cost must be increasing wherever that cost can go, but it "
            "falls at the least cost. Use an increasing loss, such as Exponential or SquaredHinge.",
        )
        return replace(bound, domain=domain)

    def _two_stage(self, outputs: Array) -> Array:
        program = ConeProgram(-self.B, -outputs[:-1], self.d, cones=self.layout.cones())
        return outputs[-1] + optimal_value(program)

    def _cost_range(self, lo: Array, hi: Array) -> Domain:
        """Safe bounds: the cost rises with each entry of the right-hand side."""
        ends = jnp.stack([lo, hi])
        bounded = jnp.all(jnp.isfinite(ends), axis=1)
        costs = jax.vmap(self._two_stage)(jnp.where(bounded[:, None], ends, 0.0))
        least, most = jnp.where(bounded, costs, jnp.array([-jnp.inf, jnp.inf]))
        return least, most

    def _rises_from(self, least: Array, most: Array) -> Array:
        """Whether the loss, which is convex, increases on a range of the cost."""
        assert self.loss is not None
        if self.loss.increasing:
            return jnp.asarray(True)
        first, last, unit = self.loss.span(least.dtype)
        size = jnp.where(jnp.isfinite(most - least), most - least, unit)
        return self.loss.jet(jnp.clip(least + _SOLVED_TO * size, first, last))[1] >= 0

    def __call__(self, x: Array, z: Array) -> Array:
        cost = self._two_stage(self.rhs(x, z))
        return cost if self.loss is None else self.loss(cost)

    def pairs_with(self, penalty: Penalty, support: Set) -> bool:
        suits = self.rule != "primal" or isinstance(penalty, L1)
        return suits and super().pairs_with(penalty, support)

    def valid(self) -> checks.Flag:
        valid = evaluations.all_finite((self.B, self.d, self.rhs, self.loss, self.prices))
        valid &= self.layout.valid()
        if self.loss is None:
            return valid
        return valid & self.loss.valid() & (self.domain[0] <= self.domain[1])

    def require_castable(self) -> checks.Flag:
        return np.True_ if self.loss is None else evaluations.require_depth(self.loss, self.domain)

    def stays_exact(self, x: Array, support: Set) -> checks.Flag:
        exact = evaluations.keeps_directions(self.rhs, self.directions, x)
        if self.loss is None:
            return exact
        reached = self._cost_range(*self.rhs.range_at(x, support))
        exact &= evaluations.within_depth(self.loss, self.domain, reached)
        return exact & self._rises_from(*reached)

    def chosen_rule(self) -> Rule:
        return Rule(self.rule == "tight", self.directions)

    def _in_units_of_loss(self) -> tuple[Array, Biaffine]:
        """`B` and `rhs` with each row times its highest price, so that its units drop out."""
        prices = jax.lax.stop_gradient(self.prices)
        # A row that is never worth anything is weighed like the rows that it shares variables with.
        columns = jnp.max(jnp.abs(self.B) * prices[:, None], axis=0, initial=0.0)
        alike = jnp.max(jnp.abs(self.B) / positive_or(columns, jnp.inf)[None], axis=1, initial=0.0)
        alike = jax.lax.stop_gradient(1 / positive_or(alike, 1.0))
        factors = jnp.where(
            self.layout.plan.inequality & (prices < _SOLVED_TO * alike), alike, prices
        )
        factors = positive_or(factors, 1.0)
        return factors[:, None] * self.B, Biaffine(
            jnp.append(factors, 1.0)[:, None, None] * self.rhs.tensor
        )

    def blocks(self, situation: Situation) -> Blocks:
        if self.rule == "primal" and situation.question.adversary is Adversary.PRICED:
            B, rhs = self._in_units_of_loss()
            return primal_rule.build(B, self.d, rhs, situation)
        return super().blocks(situation)

    def dual_form(self, situation: Situation) -> DualForm:
        (B, rhs), (m, n) = self._in_units_of_loss(), self.B.shape
        if self.loss is None:
            return dual_forms.conic(rhs, B, self.d, self.layout, jnp.ones(m))
        # Minimise v1 + P v2 with (cost + d·y, v1 + P, v2) in the perspective cone, and v2 >= 1.
        # Where nothing moves, v2 = 1, and the loss is not cast.
        moving, tensor = situation.question.moving, rhs.tensor
        domain = [jnp.where(moving, end, 0.0) for end in self.domain]
        depth = self.loss.perspective_depth(*domain)
        eye = jnp.eye(n + 2)
        top = jnp.vstack([jnp.pad(self.d, (0, 2)), eye[n], eye[n + 1], eye[n + 1]])
        B = jnp.vstack([top, jnp.pad(B, ((0, 0), (0, 2)))])
        constant = jnp.zeros_like(tensor[:1]).at[0, -1, -1].set(1.0)
        rows = [-tensor[m:], -depth * constant, 0 * constant, constant, tensor[:m], 0 * constant]
        absent = situation.question.adversary is Adversary.ABSENT
        layout = Layout([Perspective(self.loss), Zero(1) if absent else Nonneg(1), Nonneg(m)])

        costliest = jnp.max(
            jnp.sum(
                jnp.abs(rhs.at_decision(situation.centre()) @ with_one(situation.points).T), axis=0
            )
        )
        most = jnp.where(moving & jnp.isfinite(domain[1]), domain[1], costliest)
        value, slope, _ = self.loss.jet(jax.lax.stop_gradient(most))
        height = jnp.abs(depth) + jnp.abs(most * slope - value)
        prices = jnp.concatenate([jnp.array([slope, 1.0, height, height]), jnp.full(m, slope)])
        idle = (jnp.arange(m + 4) == 3) & ~moving
        d = eye[n] + depth * eye[n + 1]
        return dual_forms.conic(Biaffine(jnp.concatenate(rows)), B, d, layout, prices, idle)


@stored
def _domain(recourse: Recourse, outputs: Domain) -> tuple[Domain, Array]:
    """The featured domain, given the range of `rhs`, and whether the loss increases on it."""
    least, most = recourse._cost_range(*outputs)
    lo, hi = recourse.domain or (least, most)
    rises = recourse._rises_from(jnp.maximum(lo, least), jnp.minimum(hi, most))
    return (jnp.where(rises, lo, jnp.nan), hi), rises
