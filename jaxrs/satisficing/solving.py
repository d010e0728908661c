"""Solving a model: empirically, by satisficing, or robustly."""

from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrs import checks
from jaxrs.conic import options
from jaxrs.conic.method import Start
from jaxrs.conic.options import Options, Settings
from jaxrs.conic.results import derivative_probe
from jaxrs.records import replace
from jaxrs.satisficing import feasibility, stages
from jaxrs.satisficing.assembly import Goal
from jaxrs.satisficing.model import Model
from jaxrs.satisficing.stages import Decision


def empirical(model: Model, **settings: Unpack[Settings]) -> Decision:
    """The decision with the least mean loss on the samples; its `value` is `Z0`."""
    return feasibility.empirical(model, *_read(model, Goal.EMPIRICAL, **settings))


def satisfice(model: Model, tau: ArrayLike, **settings: Unpack[Settings]) -> Decision:
    """The decision of least fragility `k` at the target `tau`.

    Under every distribution on the support, its expected loss is at most `tau` plus `k` times the
    cost of transporting the samples there. A target below `Z0` is INFEASIBLE, with `k = inf`.
    """
    tau = _scalar(tau, "tau")
    return feasibility.satisfice(model, tau, *_read(model, Goal.SATISFICE, **settings))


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
    return stages.decide(goal, model, parameter, chosen, None, start, probe)


@jax.jit
def _sweep(
    model: Model, taus: Array, start: Start | None, chosen: Options, probe: Array | None
) -> Decision:
    goal, z0 = Goal.SATISFICE, feasibility.least_target(model, chosen)

    def step(start: Start, tau: Array) -> tuple[Any, Decision]:
        found = stages.decide(goal, model, tau, chosen, z0, start, probe)
        return found._start, replace(found, _start=None)

    order, first = jnp.argsort(-taus), start or stages.cold_start(goal, model, jnp.zeros(()))
    _, decisions = jax.lax.scan(step, first, taus[order])
    return jax.tree.map(lambda field: field[jnp.argsort(order)], decisions)
