"""Solving a model: empirically, by satisficing, or robustly."""

import functools
from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrs import checks
from jaxrs.conic import derivative, driver, options
from jaxrs.conic.driver import Outcome
from jaxrs.conic.lanes import in_lanes
from jaxrs.conic.method import Start
from jaxrs.conic.options import Options, Settings
from jaxrs.conic.results import Result, alike, derivative_probe, failed_value
from jaxrs.conic.status import Status, has_answer, verdict
from jaxrs.records import replace
from jaxrs.satisficing import dual_rule, primal_rule, quadratic
from jaxrs.satisficing.assembly import Goal, Reformulation, assemble
from jaxrs.satisficing.evaluations import QuadraticForm
from jaxrs.satisficing.model import Model
from jaxrs.satisficing.recourse import Recourse
from jaxrs_kernels import trees


class Decision(Result):
    """A decision `x`, with its fragility `k`, its `value`, or both, as the question has them."""

    x: Array
    k: Array | Any  # None where the question has no such thing
    value: Array | Any
    status: Array
    iterations: Array
    derivative_residual: Array | None = None
    _start: Start | None = None


def empirical(model: Model, **settings: Unpack[Settings]) -> Decision:
    """The decision with the least mean loss on the samples; its `value` is `Z0`."""
    return _decide(model, Goal.EMPIRICAL, checks.as_float(0.0, "parameter"), **settings)


def satisfice(model: Model, tau: ArrayLike, **settings: Unpack[Settings]) -> Decision:
    """The decision of least fragility `k` at the target `tau`.

    Under every distribution on the support, its expected loss is at most `tau` plus `k` times the
    cost of transporting the samples there. A target below `Z0` is INFEASIBLE, with `k = inf`.
    """
    return _decide(model, Goal.SATISFICE, _scalar(tau, "tau"), **settings)


def robust(model: Model, radius: ArrayLike, **settings: Unpack[Settings]) -> Decision:
    """The decision with the least worst-case expected loss in a Wasserstein ball."""
    return _decide(model, Goal.ROBUST, _radius(radius), **settings)


def worst_case(model: Model, radius: ArrayLike, **settings: Unpack[Settings]) -> Decision:
    """The decision with the least mean, over samples, of the worst loss at `p(z - sample) <= radius`."""
    return _decide(model, Goal.WORST_CASE, _radius(radius), **settings)


def frontier(model: Model, taus: ArrayLike, **settings: Unpack[Settings]) -> Decision:
    """`satisfice` at every target, each started from its neighbour; the fields are stacked."""
    taus = checks.as_float(taus, "taus", 1)
    checks.require_finite(taus, "taus")
    return _sweep(model, taus, *_read(model, Goal.SATISFICE, **settings))


def _scalar(value: ArrayLike, name: str) -> Array:
    value = checks.as_float(value, name, 0)
    checks.require_finite(value, name)
    return value


def _radius(radius: ArrayLike) -> Array:
    radius = _scalar(radius, "radius")
    with jax.ensure_compile_time_eval():
        checks.require(radius >= 0, "radius must not be negative.")
    return radius


def _read(
    model: Model,
    goal: Goal,
    warm_start: Decision | None = None,
    check_derivative: bool | ArrayLike = False,
    **settings: Any,
) -> tuple[Start | None, Options, Array | None]:
    """Check a call, and return its start, its options and its derivative probe."""
    if not isinstance(model, Model):
        raise ValueError(f"model must be a jaxrs.Model, not {type(model).__name__}.")
    if model.samples.ndim != 2:
        raise ValueError("model holds a batch; solve it with jax.vmap.")
    chosen = options.choose("admm", **settings)
    if goal is not Goal.EMPIRICAL:
        model.evaluation._require_castable()
    if warm_start is not None and not isinstance(warm_start, Decision):
        raise ValueError("warm_start must be an earlier result of the same function.")
    start = None if warm_start is None else warm_start._start
    if warm_start is not None and start is None:
        raise ValueError("warm_start must be one solve's result, not a frontier's or a batch's.")
    probe = derivative_probe(check_derivative, model.n_x)
    return start, chosen if probe is None else options.refining(chosen), probe


def _decide(model: Model, goal: Goal, parameter: Array, **settings: Any) -> Decision:
    start, chosen, probe = _read(model, goal, **settings)
    z0 = _least_target(model, chosen) if goal is Goal.SATISFICE else None
    chosen = options.for_data(chosen, (model, parameter))
    outcome = run(goal, *jax.lax.stop_gradient((model, parameter, z0, start, chosen)))
    return finish(goal, model, parameter, outcome, probe)


def _least_target(model: Model, chosen: Options) -> Array:
    """`Z0`, or NaN if it was not found.

    A certificate from the iterations cannot tell a target just below `Z0` from one just above. The
    empirical problem can, and it is a small fraction of the size.
    """
    model, chosen = jax.lax.stop_gradient((model, replace(chosen, verbose=False)))
    zero = checks.as_float(0.0, "parameter")
    found = finish(
        Goal.EMPIRICAL, model, zero, run(Goal.EMPIRICAL, model, zero, None, None, chosen), None
    )
    return jnp.where(found.status == int(Status.SOLVED), found.value, jnp.nan)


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


@functools.partial(jax.jit, static_argnums=0)
def run(
    goal: Goal,
    model: Model,
    parameter: Array,
    z0: Array | None,
    start: Start | None,
    chosen: Options,
) -> Outcome:
    """The iterations, which are never differentiated."""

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
        doubt = 3 * chosen.tol * jnp.maximum(jnp.abs(z0), 1e-2 * jnp.minimum(1.0, loss_unit))
        return driver.run(problem, scales, start, verdict(valid, parameter < z0 - doubt), chosen)

    entries = model.samples.size * (10 if goal is Goal.EMPIRICAL else 300)
    return in_lanes(member, entries)(model, parameter, z0, start, chosen)


@functools.partial(jax.jit, static_argnums=0)
def finish(
    goal: Goal, model: Model, parameter: Array, outcome: Outcome, probe: Array | None
) -> Decision:
    """The outcome as a decision, with implicit derivatives in the model and the parameter."""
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


@jax.jit
def _sweep(
    model: Model, taus: Array, start: Start | None, chosen: Options, probe: Array | None
) -> Decision:
    goal, z0 = Goal.SATISFICE, _least_target(model, chosen)
    chosen = options.for_data(chosen, (model, taus))

    def step(start: Start, tau: Array) -> tuple[Start, Decision]:
        outcome = run(goal, *jax.lax.stop_gradient((model, tau, z0, start, chosen)))
        return outcome.start, replace(finish(goal, model, tau, outcome, probe), _start=None)

    order = jnp.argsort(-taus)
    _, decisions = jax.lax.scan(step, start or cold_start(goal, model, jnp.zeros(())), taus[order])
    return jax.tree.map(lambda field: field[jnp.argsort(order)], decisions)
