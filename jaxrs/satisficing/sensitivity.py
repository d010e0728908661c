"""The implicit derivatives of an answer, in the model and in the target or radius."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrs.compiled import stored
from jaxrs.conic import derivative
from jaxrs.conic.derivative import Check
from jaxrs.conic.driver import Outcome
from jaxrs.conic.status import has_answer
from jaxrs.context import in_context, on_auto_axes
from jaxrs.records import replace
from jaxrs.satisficing.model import Model
from jaxrs.satisficing.question import Question
from jaxrs.satisficing.stages import reformulate
from jaxrs_kernels import trees

Values = tuple[Array, Array, Array]  # x, k and the value


# The checkpoint keeps the forward pass from computing what only an unused derivative needs.
@functools.partial(jax.jit, static_argnums=0)
@functools.partial(jax.checkpoint, static_argnums=0, prevent_cse=False)
@in_context
def _implicit(satisficing: bool, inputs: tuple[Model, Question], outcome: Outcome) -> Values:
    answered = has_answer(outcome.status)
    # Selecting, unlike multiplying by zero, keeps a failed member's NaN out of shared gradients.
    model, question = trees.where(answered, inputs, jax.lax.stop_gradient(inputs))
    posed = reformulate(model, question)
    point, objective = derivative.attach(posed.problem, posed.scales, outcome)
    shared = point.x.shared
    # The objective's derivative needs no linear solve, so k is read from it where it can be.
    k = objective if satisficing else shared[-1]
    return shared[:-1], k * posed.fragility_unit, objective * posed.loss_unit


def attach(model: Model, question: Question, values: Values, outcome: Outcome) -> Values:
    """The values, as functions of the model and of a question whose flags are concrete."""
    implicit = functools.partial(_implicit, bool(question.satisficing))
    return derivative.with_derivative_of(implicit, (model, question), outcome, values)


@stored
@on_auto_axes
def check(model: Model, question: Question, outcome: Outcome, cotangent: Array) -> Check:
    """Whether the gradient of `cotangent · x` can be trusted."""
    problem, scales, *_ = reformulate(model, question)
    whole = trees.zeros_like(problem.c)._replace(shared=jnp.append(cotangent, 0.0))
    return derivative.adjoint(problem, scales, outcome, whole)[1]


@stored
@in_context
def pull_back(
    model: Model, question: Question, outcome: Outcome, cotangent: Any
) -> tuple[Any, Array, Check]:
    """That gradient in the penalty and in the parameter, with its check, from one linear solve."""

    def problem_of(penalty: Any, parameter: Array) -> Any:
        posed = reformulate(replace(model, penalty=penalty), replace(question, parameter=parameter))
        return posed.problem, posed.scales

    problem, pull, scales = jax.vjp(problem_of, model.penalty, question.parameter, has_aux=True)
    whole = trees.zeros_like(problem.c)._replace(shared=jnp.append(cotangent, 0.0))
    gradient, checked = derivative.adjoint(problem, scales, outcome, whole)
    penalty, parameter = pull(gradient)
    return penalty, parameter, checked
