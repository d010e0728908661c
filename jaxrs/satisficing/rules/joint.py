"""Several targets on one decision: the least weighted sum of the fragilities.

Each model keeps its own program, and rows make their decisions agree. Each guarantee is tested at the
common decision. If the solve stalls, the targets' multipliers weigh the models' mean losses: the targets
conflict if the least such sum is above that of the targets.
"""

import functools
import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxrs.conic import derivative, driver, method, report
from jaxrs.conic.cones.orthant import Orthant
from jaxrs.conic.driver import Outcome
from jaxrs.conic.options import Options
from jaxrs.conic.problem import Point, Problem, Scales
from jaxrs.conic.systems.consensus import Consensus, pushed
from jaxrs.conic.termination import OBJECTIVE_ALLOWANCE, Criteria, Errors
from jaxrs.runtime.compiled import stored, stored_shapes
from jaxrs.runtime.context import in_context, on_auto_axes
from jaxrs.runtime.implicit import Check
from jaxrs.runtime.lanes import solver
from jaxrs.runtime.records import replace
from jaxrs.runtime.status import Status, code, has_answer, initial, is_solved
from jaxrs.satisficing.engine import Answer, Values, reported
from jaxrs.satisficing.lowering.instance import Instance
from jaxrs.satisficing.rules import casting, stages
from jaxrs.satisficing.rules.assembly import Reformulation
from jaxrs.satisficing.rules.guarantee import Guarantee, top_multipliers
from jaxrs_kernels import loops, trees

_TRIAL, _EMPIRICAL, _FINAL, _DONE = range(4)
_PATIENCE = 20  # blocks without progress, in all but the final pass
_LEAST_SHARE = 1e-6  # of a model in the weighted mean loss


class Joint(eqx.Module):
    instances: tuple[Instance, ...]
    weights: Array
    n_x: int = eqx.field(static=True)


class _Posed(Criteria):
    """The joint program. With `empirical`, its objective is the mean losses with these `shares`."""

    certifies = False

    def __init__(self, joint: Joint, empirical: Any = False, shares: Any = 1.0):
        # A chart would give each model coordinates of its own.
        self.instances = [
            each._replace(
                question=stages.unless(empirical, each.question),
                decisions=replace(each.decisions, compact=True),
            )
            for each in joint.instances
        ]
        self.parts = parts = [stages.reformulate(each) for each in self.instances]
        costs = joint.weights * jnp.stack([part.fragility_unit for part in parts])
        costs = jnp.where(empirical, shares, costs)
        self.costs = costs / jax.lax.stop_gradient(costs.max())
        self.system = Consensus(
            tuple(part.problem.system for part in parts),  # type: ignore[misc]
            tuple(len(part.problem.b) for part in parts),
        )
        n, roots = joint.n_x, jnp.sqrt(jax.lax.stop_gradient(self.costs))
        programs, scales = zip(*(part[:2] for part in parts), strict=True)
        self.problem = Problem(
            self.system,
            (*itertools.chain(*(each.b for each in programs)), jnp.zeros(len(parts) * n)),
            (tuple(map(trees.scale, self.costs, (each.c for each in programs))), jnp.zeros(n)),
            (*itertools.chain(*(each.cones for each in programs)), Orthant(jnp.asarray(True))),
        )
        rows = map(trees.scale, roots, (each.rows for each in scales))
        columns = tuple(map(trees.scale, 1 / roots, (each.columns for each in scales)))
        common = jnp.min(jnp.stack([each.shared[:n] for each in columns]), axis=0)
        unit = jnp.min(jnp.stack([each.unit for each in scales]))
        agreement = jnp.tile(1 / common, len(parts))
        self.scales = Scales((*itertools.chain(*rows), agreement), (columns, common), unit)

    def each(self, point: Point) -> list[tuple[Reformulation, Problem, Point]]:
        """Each model's own program, with what the others ask of the decision as a cost, and its point."""
        (own, common), found = point.x, []
        duals, (s, y) = point.y[-1].reshape(len(own), -1), map(self.system.divide, point[1:])
        for i, (part, cost, x) in enumerate(zip(self.parts, self.costs, own, strict=True)):
            problem = replace(part.problem, c=pushed(part.problem.c, duals[i] / cost))
            x = pushed(x, common - x.shared[: common.size])
            found.append((part, problem, Point(x, s[i], trees.scale(1 / cost, y[i]))))
        return found

    def separate_errors(self, point: Point, tol: Array) -> Errors:
        errors = [
            Guarantee(instance, part).errors(problem, own, tol)
            for instance, (part, problem, own) in zip(self.instances, self.each(point), strict=True)
        ]
        return jax.tree.map(lambda *each: jnp.stack(each), *errors)

    def errors(self, problem: Problem, point: Point, tol: Array) -> Errors:
        errors, duals = self.separate_errors(point, tol), point.y[-1].reshape(len(self.parts), -1)
        duals *= self.scales.columns[1][None]
        imbalance = trees.largest(duals.sum(axis=0)) / (self.scales.unit + trees.largest(duals))
        worst = jax.tree.map(jnp.max, errors)
        dual = jnp.maximum(worst.dual, imbalance)
        return worst._replace(dual=dual, objective=self.costs @ errors.objective)


@stored_shapes
def start_shapes(joint: Joint) -> method.Start:
    posed = _Posed(joint)
    return method.Start(posed.problem.origin(), posed.problem.metric(posed.scales.rows))


def _one_pass(joint: Joint, chosen: Options, state: tuple[Any, ...]) -> tuple[Any, ...]:
    number, start, shares, before = state
    empirical, posed = number == _EMPIRICAL, _Posed(joint, number == _EMPIRICAL, shares)
    sound = jnp.all(jnp.stack([each.is_sound() for each in joint.instances]) & (joint.weights > 0))
    blank = driver.blank(posed.problem, posed.scales, initial(sound))
    blank = blank._replace(iterations=jnp.where(empirical, 0, before.iterations))
    options = replace(
        chosen,
        patience=jnp.where(number == _FINAL, chosen.patience, _PATIENCE),
        aim=jnp.where(empirical, 1.0, chosen.aim),
    )
    found = driver.run(posed.problem, posed.scales, posed, start, blank, options, ~empirical)
    solved = is_solved(found.status)

    parts = zip(joint.instances, posed.parts, strict=True)
    targets = jnp.stack([(i.question.parameter - p.units.level) / p.units.loss for i, p in parts])
    uncertainty = OBJECTIVE_ALLOWANCE * chosen.tol * posed.costs @ (1 + jnp.abs(targets))
    conflict = empirical & solved & (found.figures[0] > posed.costs @ targets + uncertainty)
    before = before._replace(status=jnp.where(conflict, code(Status.INFEASIBLE), before.status))

    of_targets = [top_multipliers(*own[1:])[0] for own in posed.each(found.point)]
    duals = posed.costs * jnp.stack(of_targets)
    shares = jnp.where(duals.max() > 0, jnp.maximum(duals / duals.max(), _LEAST_SHARE), 1.0)
    done = jnp.where(empirical, conflict, solved | ~has_answer(found.status))
    kept = trees.where(empirical, (start, before), (found.start, found))
    return jnp.where(done, code(_DONE), number + 1), kept[0], shares, kept[1]


def entries(joint: Joint) -> int:
    return sum(map(stages.entries, joint.instances))


@solver(entries)
def run(joint: Joint, start: method.Start | None, chosen: Options) -> Answer:
    posed, start = _Posed(joint), start or trees.filled(start_shapes(joint), jnp.nan)
    blank = driver.blank(posed.problem, posed.scales, code(0))
    one_pass = functools.partial(_one_pass, joint, chosen)
    first = code(_TRIAL), start, joint.weights, blank
    outcome = loops.while_loop(lambda state: state[0] != _DONE, one_pass, first)[-1]
    (own, x), status, ks = outcome.point.x, outcome.status, []
    rises = posed.separate_errors(outcome.point, chosen.tol).repair
    for instance, part, found, rise in zip(posed.instances, posed.parts, own, rises, strict=True):
        lo, hi = (end[: x.size] for end in instance.decisions.bounds)
        x, whole = jnp.clip(x, lo, hi), found.shared[: instance.n_x]
        ks.append(jnp.maximum(found.shared[-1] + rise, 0.0) * part.fragility_unit)
        lost = casting.is_lost_in_rounding(instance, part.units, (whole, ks[-1], ks[-1]))
        ending = jnp.where(casting.is_exact(instance, whole), status, code(Status.OUTSIDE_DOMAIN))
        ending = jnp.where(lost, code(Status.NUMERICAL_ERROR), ending)
        status = jnp.where(is_solved(status), ending, status)
    if chosen.verbose:
        report.ending(status, outcome.iterations)
    k = jnp.where(jnp.isfinite(outcome.error), jnp.stack(ks), jnp.inf)
    x, k, value = reported((x, k, k[0]), outcome.status)
    conflict = status == code(Status.INFEASIBLE)
    return Answer(x, k, value, status, outcome.iterations, outcome.start, outcome, conflict)


@in_context
def implicit(joint: Joint, outcome: Outcome) -> Values:
    """The decision and the fragilities, as functions of the data. There is no value."""
    posed = _Posed(trees.where(has_answer(outcome.status), joint, jax.lax.stop_gradient(joint)))
    own, x = derivative.attach(posed.problem, posed.scales, outcome)[0].x
    k = jnp.stack([v.shared[-1] * p.fragility_unit for v, p in zip(own, posed.parts, strict=True)])
    return x, k, k[0]


@stored
@on_auto_axes
def check(outcome: Outcome, joint: Joint, cotangent: Array) -> Check:
    posed = _Posed(joint)
    along = trees.zeros_like(posed.problem.c[0]), cotangent
    return derivative.check(posed.problem, posed.scales, outcome, along)
