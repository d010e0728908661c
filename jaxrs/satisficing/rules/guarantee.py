"""When a model is solved: the tests rest on the guarantee itself.

A small residual in an internal row can be a large loss, since the adversary multiplies it by the
length of a move. So each reformulation bounds what its residuals leave unpaid, as an `Excess`:

    g(x, z) <= υ_s + level_s + (k + slope_s) p(z - sample_s)      on all of the support.

The point is then repaired: `k` rises by the largest slope, and the loss by the mean level. The repaired
`k` and value are the ones reported. The repaired mean loss must meet the target to the tolerance, and
what the repair adds to the objective, with the target's share priced at its multiplier, counts as error
in the objective. The target is judged against the losses at the decision found, and never against a
constant in them.

The decisions' rows are judged against their own terms, as in `jaxrs.conic.termination`. The dual
residuals can only leave `k` too large. They reach it through a sum, so they are averaged.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrs.conic.balance import Balance, rotation_of
from jaxrs.conic.certificates import Certificate, Proofs
from jaxrs.conic.cones.layout import Layout
from jaxrs.conic.magnitudes import Magnitudes
from jaxrs.conic.problem import Point, Problem, Scales
from jaxrs.conic.scalings import Rows
from jaxrs.conic.systems.arrow import Arrow, Variables
from jaxrs.conic.systems.general import General
from jaxrs.conic.systems.matrices import Dense
from jaxrs.conic.termination import (
    OBJECTIVE_ALLOWANCE,
    OBJECTIVE_FLOOR,
    Criteria,
    Errors,
    least_size,
    ratio,
)
from jaxrs.runtime.status import INACCURATE_FACTOR
from jaxrs.satisficing.lowering.instance import Instance, Units
from jaxrs.satisficing.lowering.records import Decisions
from jaxrs.satisficing.rules.assembly import FIRST_ROWS, Reformulation
from jaxrs_kernels import trees
from jaxrs_kernels.blocks import positive_or

# The mean dual residual may pass the tolerance by what rounding in a stiff metric can leave, but
# by no more than this factor.
_DUAL_ROUNDING, _DUAL_LEEWAY = 1e-8, 100.0
# An objective or a target is known to no better than this share of the terms that it is a sum of.
_ROUNDING = 1e-11
_DIGITS = 4e-16  # and to no better than this share of the level that it is counted from
_LEAST_LOSS = 0.1  # in its unit: a loss counts as at least this far above the level
# The repair is a bound, not an estimate, so it may take most of the ten tolerances promised.
_REPAIR_ALLOWANCE = 7.0


def _counted(loss: Array, level: Array | float) -> Array:
    """A loss's size, in its unit and above the level. No constant in the loss can make it large."""
    return jnp.minimum(jnp.abs(loss + level), jnp.maximum(jnp.abs(loss), _LEAST_LOSS))


def _floored(size: Array, unit: Array) -> Array:
    return jnp.maximum(jnp.abs(size), OBJECTIVE_FLOOR * jnp.minimum(1.0, 1 / unit))


def value_size(objective: Array, units: Units) -> Array:
    """What the error in an optimal loss is held against."""
    return _floored(_counted(objective, units.level / units.loss), units.loss)


def without_ridge(problem: Problem, x: Variables) -> Array:
    """The objective. The decisions have no cost of their own."""
    return problem.c.shared[-1] * x.shared[-1] + jnp.vdot(problem.c.own, x.own)


def negligible_k(posed: Reformulation, k: Array, tol: Array) -> Array:
    """What a solved `k` may be off by."""
    unit = posed.fragility_unit
    return _REPAIR_ALLOWANCE * tol * _floored(k / unit, unit) * unit


class _Repaired(NamedTuple):
    rise: Array  # of k
    level: Array  # the mean that it adds to the loss


class Guarantee(Criteria):
    def __init__(self, instance: Instance, posed: Reformulation):
        self.posed, self.weights, self.question = posed, posed.weights, instance.question
        self.decisions, distance = instance.decisions, posed.units.distance
        self.least_k = _ROUNDING * (distance / instance.long_move(distance)) ** instance.power
        # Over compact decisions the loss is bounded, and only the target can be out of reach.
        self.certifies = not instance.decisions.compact

    def _repair(self, problem: Problem, point: Point, rows: Rows) -> _Repaired:
        """For the rows `b - Ax`."""
        system = _arrow(problem)
        level, slope = self.posed.excess(point.x, system.divide(rows)[0], system.divide(point.s)[0])
        rise = jnp.where(self.question.moving, jnp.max(slope, initial=0.0), 0.0)
        return _Repaired(rise, level @ self.weights)

    def errors(self, problem: Problem, point: Point, tol: Array) -> Errors:
        posed, system, satisficing = self.posed, _arrow(problem), self.question.satisficing
        (x, s, y), scales, b = point, posed.scales, problem.b
        c = trees.add(problem.c, system.quadratic(x))
        ax, aty = system.matvec(x), system.rmatvec(y, x)
        rows, dual = trees.subtract(b, ax), trees.add(aty, c)
        primal = trees.subtract(s, rows)
        target, multiplier = system.divide(b)[1][0][0], system.divide(y)[1][0][0]
        repair = self._repair(problem, point, rows)

        loss, level = x.own[0] @ self.weights, posed.units.level / posed.units.loss
        spread = jnp.abs(x.own[0] - loss) @ self.weights
        rounding = _ROUNDING / tol * (1 + jnp.abs(loss)) + _DIGITS / tol * jnp.abs(level)
        missed = jnp.where(satisficing, jnp.maximum(loss + repair.level - target, 0.0), 0.0)
        overshoot = missed / (_counted(target, level) + spread + rounding)
        decisions = _decision_error(
            problem, scales, self.decisions, x, system.divide(primal)[1], tol
        )

        scaled = jax.tree.map(jnp.abs, trees.multiply((scales.columns,) * 3, (dual, c, aty)))
        force = scales.unit + trees.largest(scaled[2])
        relative = jax.tree.map(lambda d, cost: d / (cost + force), *scaled[:2])
        inner = sum(v.size for v in jax.tree.leaves(relative[1:]))
        mean = jnp.maximum(jnp.mean(relative.shared), trees.total(relative[1:]) / inner)

        objective = without_ridge(problem, x)
        weighed = jnp.stack([trees.dot(y, primal), trees.dot(x, dual)])
        # The duality gap is the difference of those two products, since `s` and `y` are orthogonal.
        estimate = jnp.abs(weighed[0] - weighed[1]) + jnp.sum(jnp.abs(weighed))
        added = repair.rise * c.shared[-1]
        added += jnp.where(satisficing, multiplier * missed, jnp.maximum(repair.level, 0.0))
        k_size = jnp.maximum(_floored(objective, posed.fragility_unit), self.least_k / tol)
        least_value = _ROUNDING / tol * spread + _DIGITS / tol * jnp.abs(level)
        value = jnp.maximum(value_size(objective, posed.units), least_value)
        size = jnp.where(satisficing, k_size, value)
        steady = estimate / (OBJECTIVE_ALLOWANCE * size)
        stationarity = jnp.maximum(mean / _DUAL_LEEWAY, mean - _DUAL_ROUNDING)
        gap = jnp.maximum(steady, added / (_REPAIR_ALLOWANCE * size))
        # Only a decision in its set that meets the target has a fragility.
        infeasibility = jnp.maximum(decisions, overshoot / _REPAIR_ALLOWANCE)
        missing = satisficing & ~(infeasibility <= INACCURATE_FACTOR * tol)
        return Errors(
            infeasibility,
            stationarity,
            gap,
            objective + jnp.where(satisficing, repair.rise, added),
            jnp.maximum(jnp.maximum(decisions, stationarity), steady),
            jnp.where(missing, jnp.inf, repair.rise),
        )

    def certificate(self, problem: Problem, ray: Point) -> Certificate:
        """The model is infeasible if the decisions are, and unbounded if the loss falls on a ray.

        The decisions' rows are a general program, whose cost is given the ray's slope of the loss.
        The ray must keep its descent after the repair, as a solution keeps its guarantee. The repair is
        made far along it, since a square's grows faster than the ray.
        """
        system, scales = _arrow(problem), self.posed.scales
        shared = ray.x.shared
        scaled, margin = shared / scales.columns.shared, jnp.finfo(shared.dtype).eps ** 0.4
        far = margin**-2 / positive_or(trees.norm(ray.x), 1.0)
        distant = trees.scale(far, ray)
        repair = self._repair(problem, distant, trees.scale(-far, system.matvec(ray.x)))
        unpaid = repair.rise * problem.c.shared[-1] + jnp.maximum(repair.level, 0.0)
        terms = trees.dot(*jax.tree.map(jnp.abs, (problem.c, ray.x)))
        fall = -trees.dot(problem.c, ray.x) - unpaid / far
        # A cost on each variable by its share of the ray: one that carries the ray must be kept.
        cost = -scaled / scales.columns.shared
        s, y = system.divide(ray.s)[1], system.divide(ray.y)[1]
        top, layout = _top(problem, scales), system.top.layout
        kept, _, descending = _proofs(*top).descent(cost, shared, layout.join(s))
        dropped = jnp.linalg.norm((shared - kept) / scales.columns.shared)
        falls = (fall > margin * (terms + jnp.linalg.norm(scaled))) & (dropped <= margin * fall)
        unbounded = descending & falls & ~self.question.satisficing
        return Certificate(ray, self._is_empty(layout, top[1], y), unbounded)

    def _is_empty(self, layout: Layout, scales: Scales, y: Rows) -> Array:
        """Whether the top rows' multipliers prove it of the decisions, in the user's axes and origin."""
        (A, b, cones), chart = self.decisions.rows, self.posed.units.chart
        if not b.size:
            return jnp.asarray(False)
        own, columns = Layout(cones), scales.columns[: A.shape[1]]

        def of_decisions(rows: Rows) -> Array:
            return own.gather(layout.restore(rows)[FIRST_ROWS : FIRST_ROWS + b.size])

        system = General(Dense(own.gather(A)), None, own)
        given = Problem(system, own.split(own.gather(b)), 0 * columns, own.groups(b.dtype))
        columns = columns if chart is None else jnp.abs(chart.basis) @ columns
        scales = Scales(own.split(of_decisions(scales.rows)), columns, scales.unit)
        return _proofs(given, scales).infeasibility(of_decisions(y))[1]


def _proofs(problem: Problem, scales: Scales) -> Proofs:
    system: Any = problem.system
    return Proofs(problem, scales, Balance(rotation_of(system, system.layout.join(problem.b))))


def _arrow(problem: Problem) -> Arrow:
    assert isinstance(problem.system, Arrow)
    return problem.system


def top_multipliers(problem: Problem, point: Point) -> Array:
    """The target's, that of `k >= 0`, and those of the decisions' linear rows."""
    return _arrow(problem).divide(point.y)[1][0]


def _top(problem: Problem, scales: Scales) -> tuple[Problem, Scales]:
    """The top rows as a program of their own."""
    system = _arrow(problem)
    b, cones, rows = (system.divide(v)[1] for v in (problem.b, problem.cones, scales.rows))
    top = Problem(system.top, b, problem.c.shared, cones)
    return top, Scales(rows, scales.columns.shared, scales.unit)


def _decision_error(
    problem: Problem, scales: Scales, decisions: Decisions, x: Variables, residual: Rows, tol: Array
) -> Array:
    """The largest residual of the top rows but the target, each against its own terms."""
    top, own = _top(problem, scales)
    data = Magnitudes(top, own)
    others = jnp.arange(data.rows.size) > 0
    bounds, terms = data.uniform(jnp.abs(trees.flat(top.b))) * others, data.row_terms(x.shared)
    largest = scales.unit + trees.largest(x.shared / data.columns)
    least = least_size(data.rows * bounds, largest, largest, tol)
    sizes = bounds + terms + least / data.rows
    if decisions.sizes is not None:
        after = data.layout.rows - FIRST_ROWS - decisions.sizes.size
        most = data.layout.gather(jnp.pad(decisions.sizes, (FIRST_ROWS, after)))
        sizes = jnp.minimum(sizes, positive_or(most, jnp.inf) + _ROUNDING / tol * sizes)
    return trees.largest(others * ratio(trees.flat(residual), sizes))
