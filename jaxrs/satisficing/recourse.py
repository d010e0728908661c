"""Two-stage evaluations: the cost of the best response once `z` is known."""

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

from jaxrs import checks, losses
from jaxrs.conic.cones.layout import Layout
from jaxrs.conic.cones.specs import PSD, SOC, Cone, Exp, Nonneg, Perspective, Power, Zero
from jaxrs.conic.program import ConeProgram
from jaxrs.conic.solve import solve
from jaxrs.conic.status import Status
from jaxrs.records import replace
from jaxrs.satisficing import dual_forms, evaluations
from jaxrs.satisficing.biaffine import Biaffine, Function, extract
from jaxrs.satisficing.dual_forms import DualForm
from jaxrs.satisficing.evaluations import Domain, Dualisable
from jaxrs.satisficing.sets import Set
from jaxrs_kernels import symmetric, trees


def _interior_point(cone: Cone) -> Array:
    if isinstance(cone, PSD):
        return symmetric.pack(jnp.eye(symmetric.order_of(cone.rows)))
    if isinstance(cone, Perspective):
        level = cone.loss(jnp.zeros(cone.rows - 2).squeeze())
        return jnp.concatenate([jnp.zeros(cone.rows - 2), jnp.stack([level + 1, 1.0])])
    if isinstance(cone, Exp | Power):
        return jnp.array([-1.0, 1.0, 1.0] if isinstance(cone, Exp) else [1.0, 1.0, 0.0])
    if isinstance(cone, SOC):
        return jnp.eye(cone.rows)[0]
    return jnp.full(cone.rows, float(isinstance(cone, Nonneg)))


def _independent_columns(B: np.ndarray) -> np.ndarray:
    _, triangle, order = scipy.linalg.qr(B, mode="economic", pivoting=True)
    pivots = np.abs(triangle.diagonal())
    return np.sort(order[: np.sum(pivots > 1e-12 * pivots.max(initial=0))])


def optimal_value(program: ConeProgram) -> Array:
    found = solve(program)
    return jnp.where(found.status == int(Status.SOLVED), found.objective, jnp.nan)


class Recourse(Dualisable):
    """`cost(x) + min {d·y : By - rhs(x, z) in cones}`; the cones default to `Nonneg`.

    The recourse must be complete (feasible for every right-hand side) and bounded. `rule` is "dual"
    for the affine dual rule, or "primal" for `y = q + Qζ + q†‖ζ‖₁`, in the linear case with `L1`.
    An increasing `loss` makes the evaluation the disutility `loss(two-stage cost)`, cast on `domain`
    or on bounds derived for that cost.
    """

    B: Array
    d: Array
    rhs: Any  # once bound, with the first-stage cost as one more output
    layout: Layout
    cost: Any
    loss: losses.Loss | None
    domain: Any
    rule: str = eqx.field(static=True)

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
        self.rhs, self.cost, self.rule = rhs, cost, rule
        self.loss = None if loss is None else losses.bind(loss, 1)
        self.domain = evaluations.as_domain(domain)
        if rule not in ("dual", "primal"):
            raise ValueError(f'rule must be "dual" or "primal", but is {rule!r}.')
        if B.shape != (self.layout.rows, d.size):
            raise ValueError(
                f"B has shape {B.shape}, but cones and d call for {(self.layout.rows, d.size)}."
            )
        linear = self.layout.plan.inequality.all()
        if rule == "primal" and (loss is not None or not linear):
            raise ValueError('rule="primal" needs Nonneg cones and no loss; use rule="dual".')
        if loss is not None and not linear:
            raise ValueError("A loss on a two-stage cost needs linear recourse, with Nonneg cones.")
        if isinstance(loss, losses.Quadratic | losses.Huber):
            raise ValueError("The loss on a two-stage cost must be increasing, as Exponential is.")
        checks.require_finite(B, "B")
        checks.require_finite(d, "d")
        with jax.ensure_compile_time_eval():
            d = jnp.where(self._require_complete(*jax.lax.stop_gradient((B, d))), d, jnp.nan)
            # With bounded recourse, a dependent column offers nothing that the others do not.
            known = checks.concrete(B)
            keep = slice(None) if known is None else _independent_columns(known)
            self.B, self.d = B[:, keep], d[keep]

    def _require_complete(self, B: Array, d: Array) -> Array:
        cones, equality = self.layout.cones(), self.layout.plan.equality
        inside = jnp.concatenate([_interior_point(cone) for cone in cones])
        status = solve(ConeProgram(-B, -inside, d, cones=cones)).status
        complete = status != int(Status.INFEASIBLE)
        if equality.any():
            complete &= jnp.linalg.matrix_rank(B[equality]) == equality.sum()
        return checks.require(
            complete,
            "The recourse is not complete: for some right-hand sides no y is feasible. Add a "
            "costly slack variable to the rows of B that can fail.",
        ) & checks.require(
            status != int(Status.UNBOUNDED),
            "The recourse is not bounded: some y with By in the cones has d·y < 0. Check the "
            "signs of d, or add the missing bounds on y to B.",
        )

    def _bind(self, n_x: int, n_z: int, decisions: Set, support: Set) -> Self:
        rhs = extract(self.rhs, n_x, n_z, "rhs")
        if not isinstance(self.rhs, Biaffine):
            if rhs.outputs != len(self.B):
                raise ValueError(
                    f"rhs returns {rhs.outputs} entries, but B has {len(self.B)} rows."
                )
            first_stage = self.cost or (lambda x: jnp.zeros(()))
            cost = extract(lambda x, z: first_stage(x), n_x, n_z, "cost")
            if cost.outputs != 1:
                raise ValueError(f"cost must return one number, but returns {cost.outputs}.")
            with jax.ensure_compile_time_eval():
                rhs = Biaffine(jnp.concatenate([rhs.tensor, cost.tensor]))
        domain = self.domain
        if self.loss is not None and domain is None:
            with jax.ensure_compile_time_eval():
                domain = self._cost_range(*rhs.range_over(decisions, support))
        return replace(self, rhs=rhs, cost=None, domain=domain)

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

    def __call__(self, x: Array, z: Array) -> Array:
        cost = self._two_stage(self.rhs(x, z))
        return cost if self.loss is None else self.loss(cost)

    def _valid(self) -> Array:
        valid = trees.all_finite((self.B, self.d, self.rhs, self.loss)) & self.layout.valid()
        return valid if self.loss is None else valid & self.loss._valid()

    def _require_castable(self) -> Array:
        if self.loss is None:
            return jnp.asarray(True)
        return evaluations.require_depth(self.loss, self.domain)

    def _stays_exact(self, x: Array, support: Set) -> Array:
        if self.loss is None:
            return jnp.asarray(True)
        reached = self._cost_range(*self.rhs.range_at(x, support))
        return evaluations.within_depth(self.loss, self.domain, reached)

    def _dual(self, cast: bool, centre: Array, samples: Array) -> DualForm:
        if self.loss is None:
            return dual_forms.conic(self.rhs, self.B, self.d, self.layout)
        # Minimise v1 + P v2 with (cost + d·y, v1 + P, v2) in the perspective cone, and v2 >= 1.
        (m, n), tensor = self.B.shape, self.rhs.tensor
        depth = self.loss.perspective_depth(*self.domain) if cast else jnp.zeros(())
        eye = jnp.eye(n + 2)
        B = jnp.vstack([jnp.pad(self.d, (0, 2)), eye[n], eye[n + 1], eye[n + 1]])
        B = jnp.vstack([B, jnp.pad(self.B, ((0, 0), (0, 2)))])
        constant = jnp.zeros_like(tensor[:1]).at[0, -1, -1].set(1.0)
        rows = [-tensor[m:], -depth * constant, 0 * constant, constant, tensor[:m], 0 * constant]
        cones = [Perspective(self.loss), Nonneg(1) if cast else Zero(1), Nonneg(m)]
        d = eye[n] + depth * eye[n + 1]
        return dual_forms.conic(Biaffine(jnp.concatenate(rows)), B, d, Layout(cones))
