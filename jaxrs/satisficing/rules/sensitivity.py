"""The implicit derivatives of an answer, in the instance's data."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxrs.conic import derivative
from jaxrs.runtime.compiled import stored
from jaxrs.runtime.context import in_context, on_auto_axes
from jaxrs.runtime.implicit import Check
from jaxrs.runtime.status import has_answer
from jaxrs.satisficing.engine import Values
from jaxrs.satisficing.lowering.instance import Instance
from jaxrs.satisficing.rules.assembly import Reformulation
from jaxrs.satisficing.rules.guarantee import top_multipliers, without_ridge
from jaxrs.satisficing.rules.stages import Solved, reformulate
from jaxrs_kernels import trees
from jaxrs_kernels.blocks import positive_or


def _posed(instance: Instance, solved: Solved, ridge: Array) -> Reformulation:
    question = instance.question.loosened(solved.loosened, instance.outer_radius)
    return reformulate(instance._replace(question=question), solved.origin, ridge)


def _values(instance: Instance, solved: Solved, ridge: Array) -> tuple[Values, Values]:
    """Read from the solution; and with `k` and the value from the objective, which needs no linear
    solve but holds the ridge too."""
    problem, scales, units, unit, *_ = _posed(instance, solved, ridge)
    point, objective = derivative.attach(problem, scales, solved.outcome)
    x, k = units.decision(point.x.shared[: instance.n_x]), point.x.shared[-1] * unit
    # A loosened question's objective is nearly all `k`, unless the bound `k >= 0` holds that still.
    held = solved.loosened & (top_multipliers(problem, solved.outcome.point)[1] > 0)
    paid = ~held * objective * unit / positive_or(problem.c.shared[-1], 1.0)
    return (x, k, without_ridge(problem, point.x) * units.loss), (x, paid, objective * units.loss)


@in_context
def implicit(satisficing: bool, ridged: bool, instance: Instance, solved: Solved) -> Values:
    # Selecting, unlike multiplying by zero, keeps a failed member's NaN out of shared gradients.
    fixed, answered = jax.lax.stop_gradient(instance), has_answer(solved.outcome.status)
    instance = trees.where(answered, instance, fixed)
    found, (x, paid, value) = _values(instance, solved, solved.ridge)
    if not ridged:
        return x, paid if satisficing else found[1], value

    def weight(instance: Instance, values: Values) -> Array:
        x, k, _ = values
        return (solved.ridge > 0) * instance.question.ridge * k / instance.ridge.size(x)

    def solution(ridge: Array) -> Values:
        return _values(fixed, solved, ridge)[0]

    # The weight follows the solution, which follows the weight.
    at, along = jax.jvp(solution, (solved.ridge,), (jnp.ones_like(solved.ridge),))
    feedback = jax.jvp(lambda values: weight(fixed, values), (at,), (along,))[1]
    moved = weight(instance, found)
    change = (moved - jax.lax.stop_gradient(moved)) / (1 - feedback)
    return trees.keep(answered, trees.add(found, along, change))


@stored
@on_auto_axes
def check(solved: Solved, instance: Instance, cotangent: Array) -> Check:
    """Whether the gradient of `cotangent · x` can be trusted."""
    outcome, (problem, scales, units, *_) = solved.outcome, _posed(instance, solved, solved.ridge)
    cotangent = cotangent if units.chart is None else cotangent @ units.chart.basis
    shared = jnp.pad(cotangent, (0, problem.c.shared.size - cotangent.size))
    along = trees.zeros_like(problem.c)._replace(shared=shared)
    return derivative.check(problem, scales, outcome, along)
