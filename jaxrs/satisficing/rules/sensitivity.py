"""The implicit derivatives of an answer, in the model and in the target or radius."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxrs.conic import derivative
from jaxrs.runtime.compiled import stored
from jaxrs.runtime.context import in_context, on_auto_axes
from jaxrs.runtime.implicit import Check
from jaxrs.runtime.status import has_answer
from jaxrs.satisficing.engine import Values
from jaxrs.satisficing.model import Model
from jaxrs.satisficing.question import Question
from jaxrs.satisficing.rules.stages import Solved, reformulate
from jaxrs_kernels import trees


@in_context
def implicit(satisficing: bool, inputs: tuple[Model, Question], solved: Solved) -> Values:
    outcome, origin = solved
    answered = has_answer(outcome.status)
    # Selecting, unlike multiplying by zero, keeps a failed member's NaN out of shared gradients.
    model, question = trees.where(answered, inputs, jax.lax.stop_gradient(inputs))
    posed = reformulate(model, question, origin)
    point, objective = derivative.attach(posed.problem, posed.scales, outcome)
    shared = point.x.shared
    # The objective's derivative needs no linear solve, so k is read from it where it can be.
    k = objective if satisficing else shared[-1]
    return posed.units.decision(shared[:-1]), k * posed.fragility_unit, objective * posed.units.loss


@stored
@on_auto_axes
def check(model: Model, question: Question, solved: Solved, cotangent: Array) -> Check:
    """Whether the gradient of `cotangent · x` can be trusted."""
    outcome, origin = solved
    problem, scales, units, *_ = reformulate(model, question, origin)
    cotangent = cotangent if units.chart is None else cotangent @ units.chart.basis
    whole = trees.zeros_like(problem.c)._replace(shared=jnp.append(cotangent, 0.0))
    return derivative.check(problem, scales, outcome, whole)
