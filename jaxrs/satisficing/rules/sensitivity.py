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
from jaxrs.satisficing.rules.stages import Solved, reformulate
from jaxrs_kernels import trees


@in_context
def implicit(satisficing: bool, instance: Instance, solved: Solved) -> Values:
    outcome, origin = solved
    # Selecting, unlike multiplying by zero, keeps a failed member's NaN out of shared gradients.
    instance = trees.where(has_answer(outcome.status), instance, jax.lax.stop_gradient(instance))
    posed = reformulate(instance, origin)
    point, objective = derivative.attach(posed.problem, posed.scales, outcome)
    x, units = point.x.shared[: instance.n_x], posed.units
    # The objective's derivative needs no linear solve, so k is read from it where it can be.
    k = objective if satisficing else point.x.shared[-1]
    return units.decision(x), k * posed.fragility_unit, objective * units.loss


@stored
@on_auto_axes
def check(instance: Instance, solved: Solved, cotangent: Array) -> Check:
    """Whether the gradient of `cotangent · x` can be trusted."""
    outcome, origin = solved
    problem, scales, units, *_ = reformulate(instance, origin)
    cotangent = cotangent if units.chart is None else cotangent @ units.chart.basis
    shared = jnp.pad(cotangent, (0, problem.c.shared.size - cotangent.size))
    return derivative.check(
        problem, scales, outcome, trees.zeros_like(problem.c)._replace(shared=shared)
    )
