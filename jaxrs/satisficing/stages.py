"""The compiled stages of a solve: reformulate, iterate, and read off the decision."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrs import compiling
from jaxrs.conic import derivative, driver, options
from jaxrs.conic.driver import Outcome
from jaxrs.conic.lanes import in_lanes
from jaxrs.conic.method import Start
from jaxrs.conic.options import Options
from jaxrs.conic.results import Result, alike, failed_value
from jaxrs.conic.status import Status, has_answer, verdict
from jaxrs.satisficing import dual_rule, primal_rule, quadratic
from jaxrs.satisficing.assembly import Goal, Reformulation, assemble
from jaxrs.satisficing.evaluations import QuadraticForm
from jaxrs.satisficing.model import Model
from jaxrs.satisficing.recourse import Recourse
from jaxrs_kernels import trees

_SMALL = 5000  # numbers in the samples


class Decision(Result):
    """A decision `x`, with its fragility `k`, its `value`, or both, as the question has them."""

    x: Array
    k: Array | Any  # None where the question has no such thing
    value: Array | Any
    status: Array
    iterations: Array
    derivative_residual: Array | None = None
    _start: Start | None = None


def decide(
    goal: Goal,
    model: Model,
    parameter: Array,
    chosen: Options,
    z0: Array | None = None,
    start: Start | None = None,
    probe: Array | None = None,
) -> Decision:
    """All the stages. Each is compiled apart, so that a derivative reuses the iterations' code."""
    chosen = options.for_data(chosen, (model, parameter))
    outcome = _call(run, goal, *jax.lax.stop_gradient((model, parameter, z0, start, chosen)))
    return _call(finish, goal, model, parameter, outcome, probe)


def is_brief(model: Model, *arguments: Any) -> bool:
    """Whether this is a plain call on a model so small that compiling is most of its cost."""
    return model.samples.size <= _SMALL and compiling.is_plain((model, arguments))


def _call(stage: Callable[..., Any], goal: Goal, *arguments: Any) -> Any:
    if is_brief(*arguments):
        stage = compiling.with_older_emitters(stage)
    return stage(goal, *arguments)


@functools.partial(jax.jit, static_argnums=0)
def reformulate(goal: Goal, model: Model, parameter: Array) -> Reformulation:
    evaluation = model.evaluation
    if isinstance(evaluation, QuadraticForm):
        blocks = quadratic.build(model, goal, parameter)
    elif isinstance(evaluation, Recourse) and evaluation.rule == "primal" and goal.has_fragility:
        blocks = primal_rule.build(model)
    else:
        blocks = dual_rule.build(model, goal, parameter)
    return assemble(model, goal, parameter, blocks)


def cold_start(goal: Goal, model: Model, parameter: Array) -> Start:
    """A start that acts as none, for loops that must pass one every time."""

    def shapes() -> Start:
        problem, scales, *_ = reformulate(goal, model, parameter)
        return Start(problem.origin(), problem.metric(scales.rows))

    return jax.tree.map(lambda v: jnp.full(v.shape, jnp.nan, v.dtype), jax.eval_shape(shapes))


def leniently(tau: Array, chosen: Options, loss_unit: Array | float) -> Array:
    """The target, raised by the error that a solved mean loss may have."""
    return tau + 3 * chosen.tol * jnp.maximum(jnp.abs(tau), 1e-2 * jnp.minimum(1.0, loss_unit))


@functools.partial(jax.jit, static_argnums=0)
def run(
    goal: Goal,
    model: Model,
    parameter: Array,
    z0: Array | None,
    start: Start | None,
    chosen: Options,
) -> Outcome:
    """The iterations, which are never differentiated. Satisficing needs `z0`, or NaN."""

    def member(
        model: Model, parameter: Array, z0: Array | None, start: Start | None, chosen: Options
    ) -> Outcome:
        problem, scales, loss_unit, _ = reformulate(goal, model, parameter)
        if start is not None and not alike(
            start, Start(problem.origin(), problem.metric(scales.rows))
        ):
            raise ValueError("warm_start comes from another function or a model of another shape.")
        valid = model._valid() & trees.all_finite((parameter, problem.b, problem.c))
        if goal is not Goal.EMPIRICAL:
            valid &= model.evaluation._require_castable()
        if z0 is None:
            return driver.run(problem, scales, start, verdict(valid & (parameter >= 0)), chosen)
        # Every target above Z0 is feasible and k is bounded, so no certificate is sought.
        known = verdict(valid, leniently(parameter, chosen, loss_unit) < z0)
        return driver.run(problem, scales, start, known, chosen, certify=False)

    entries = model.samples.size * (10 if goal is Goal.EMPIRICAL else 300)
    return in_lanes(member, entries)(model, parameter, z0, start, chosen)


@functools.partial(jax.jit, static_argnums=0)
@functools.partial(jax.checkpoint, static_argnums=0, prevent_cse=False)
def finish(
    goal: Goal, model: Model, parameter: Array, outcome: Outcome, probe: Array | None
) -> Decision:
    """The outcome as a decision, with implicit derivatives in the model and the parameter.

    The checkpoint keeps the forward pass from computing what only an unused derivative needs.
    """
    answered = has_answer(outcome.status)
    # Selecting, unlike multiplying by zero, keeps a failed member's NaN out of shared gradients.
    inputs = (model, parameter)
    model, parameter = trees.where(answered, inputs, jax.lax.stop_gradient(inputs))
    problem, scales, loss_unit, fragility_unit = reformulate(goal, model, parameter)
    point, objective = derivative.attach(problem, scales, outcome)
    x = _clipped(point.x.shared[:-1], *model.decisions._bounds(model.n_x))
    failed = failed_value(outcome.status)
    objective *= fragility_unit if goal is Goal.SATISFICE else loss_unit

    k = value = residual = None
    if goal.has_fragility:
        k = objective if goal is Goal.SATISFICE else point.x.shared[-1] * fragility_unit
        k = jnp.where(answered, _clipped(k, 0.0, jnp.inf), jnp.abs(failed))
    if goal is not Goal.SATISFICE:
        value = jnp.where(answered, objective, failed)
    status = outcome.status
    if goal is not Goal.EMPIRICAL:
        fixed, at = jax.lax.stop_gradient((model, x))
        void = (status == int(Status.SOLVED)) & ~fixed.evaluation._stays_exact(
            at, fixed._reachable()
        )
        status = jnp.where(void, int(Status.OUTSIDE_DOMAIN), status)
    if probe is not None:
        cotangent = trees.zeros_like(problem.c)._replace(shared=jnp.append(probe, 0.0))
        residual = derivative.residual(problem, scales, outcome, cotangent)
    x = jnp.where(answered, x, jnp.nan)
    return Decision(x, k, value, status, outcome.iterations, residual, outcome.start)


def _clipped(v: Array, lo: ArrayLike, hi: ArrayLike) -> Array:
    """Remove a violation the size of the tolerance, and keep the derivative."""
    fixed = jax.lax.stop_gradient(v)
    return jax.lax.stop_gradient(jnp.clip(fixed, lo, hi)) + (v - fixed)
