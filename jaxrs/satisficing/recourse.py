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

from jaxrs import losses
from jaxrs.conic.cones.layout import Layout
from jaxrs.conic.cones.specs import Cone, Nonneg
from jaxrs.conic.program import ConeProgram
from jaxrs.conic.solve import solve
from jaxrs.runtime import checks
from jaxrs.runtime.compiled import stored
from jaxrs.runtime.records import replace
from jaxrs.runtime.status import Status
from jaxrs.satisficing import evaluations
from jaxrs.satisficing.biaffine import Biaffine, Function, extract
from jaxrs.satisficing.evaluations import Domain, Dualisable
from jaxrs.satisficing.penalties import L1, Penalty
from jaxrs.satisficing.sets import Set

# A cost that a solve has found is moved by this share before a sign is read off it.
SOLVED_TO = 1e-5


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
        return self.loss.jet(jnp.clip(least + SOLVED_TO * size, first, last))[1] >= 0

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
        return exact & self._rises_from(*reached) & self.loss.spans(jnp.stack(reached))


@stored
def _domain(recourse: Recourse, outputs: Domain) -> tuple[Domain, Array]:
    """The featured domain, given the range of `rhs`, and whether the loss increases on it."""
    least, most = recourse._cost_range(*outputs)
    lo, hi = recourse.domain or (least, most)
    rises = recourse._rises_from(jnp.maximum(lo, least), jnp.minimum(hi, most))
    return (jnp.where(rises, lo, jnp.nan), hi), rises
