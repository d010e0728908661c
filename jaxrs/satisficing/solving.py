"""Solving a model: empirically, by satisficing, or robustly.

Every call reads in one direction: check the input, lower it to arrays, pad those, run the
engine, and attach the engine's derivatives.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Unpack

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrs.conic.options import Settings
from jaxrs.runtime import checks, controls, deadline
from jaxrs.runtime.context import fixed, is_plain
from jaxrs.runtime.controls import Controls
from jaxrs.runtime.implicit import checked, with_derivative_of
from jaxrs.runtime.records import replace
from jaxrs.runtime.results import Result, alike, derivative_probe, first_entries
from jaxrs.runtime.status import Status
from jaxrs.runtime.stepping import Stepping
from jaxrs.satisficing import question as questions
from jaxrs.satisficing.engine import Engine
from jaxrs.satisficing.exact.engine import EXACT
from jaxrs.satisficing.lowering import choice, corners, footprint, padding
from jaxrs.satisficing.lowering.instance import Instance
from jaxrs.satisficing.lowering.lower import lower
from jaxrs.satisficing.lowering.padding import Sizes
from jaxrs.satisficing.model import Model
from jaxrs.satisficing.question import Adversary, Question
from jaxrs.satisficing.rules import joint
from jaxrs.satisficing.rules.engine import RULES, SEVERAL

# With more numbers in the samples, a blank start's memory is worth more than a shared executable.
_HUGE = 1_000_000


class Restart(eqx.Module):
    """What a warm start carries."""

    start: Any  # the engine's own; `None` for a cold start
    moving: bool = eqx.field(static=True)
    shape: tuple[int, int] | None = eqx.field(static=True)  # of a decision and of a sample
    adversary: Adversary | None = eqx.field(static=True, default=None)
    sizes: Sizes | None = eqx.field(static=True, default=None)  # that it was found at

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds nothing of an engine's, so that those can change."""
        return {"moving": self.moving, "shape": self.shape}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """It comes back as a cold start, as do those of versions 1 and 2, which held iterates."""
        self.__dict__.update(vars(Restart(None, state["moving"], state.get("shape"))))


class Decision(Result):
    """The answer to a question about a model.

    Attributes:
        x: The decision; NaN if there is none.
        k: The fragility, for `satisfice`, `frontier` and `robust`; otherwise `None`.
        value: The optimal loss, for `empirical`, `robust` and `worst_case`; otherwise `None`.
        status: A `Status`, as an integer.
        iterations: How many the solve took.
        derivative_residual: With `check_derivative`, the relative residual of the linear solve.
        derivative_trusted: With `check_derivative`, false when the derivative of `x` may be off.
        rule: The rule that ran; `None` for an evaluation that takes none.
        target_at_fault: For `satisfice` and `frontier`, true when the status is INFEASIBLE because the
            target is below `Z0`. If it is false there, the decisions' limits or the support are at fault.
    """

    x: Array
    k: Array | Any
    value: Array | Any
    status: Array
    iterations: Array
    derivative_residual: Array | None = None
    _start: Restart | None = None
    derivative_trusted: Array | None = None
    rule: str | None = eqx.field(static=True, default=None)
    target_at_fault: Array | None = dataclasses.field(default=None, repr=False)

    def _advice(self, status: Status) -> str:
        # An earlier release's answer to a target does not say.
        if status != Status.INFEASIBLE or (self.target_at_fault is None and self.value is None):
            return status.advice
        if self.target_at_fault:
            return "The target is at fault: raise it above the empirical optimum Z0."
        return (
            "No decision within its limits serves every outcome in the support. Loosen the limits or, in "
            "two stages, narrow the support or give a shortage a cost."
        )


def empirical(model: Model, **settings: Unpack[Settings]) -> Decision:
    """The decision with the least mean loss on the samples.

    Args:
        model: The model.
        **settings: As for `solve`.

    Returns:
        A `Decision` whose `value` is `Z0`, the least target that can be met.

    Raises:
        ValueError: If a setting is unknown or out of range, or float64 is off.
    """
    if isinstance(model, Model) and model.samples.ndim == 2 and not corners.suffice(model):
        # Only the affine rule can show that every outcome has a second stage.
        return replace(robust(model, 0.0, **settings), k=None)
    call = read(model, moving=False, **settings)
    # A small model's questions share one executable.
    shared = is_small(model, call) and is_plain(fixed(model))
    usual = Adversary.PRICED if shared else Adversary.ABSENT
    adversary = call.warm and call.warm.adversary or usual
    return replace(decide(model, questions.empirical(adversary), call), k=None)


def satisfice(
    model: Model | Sequence[Model],
    tau: ArrayLike,
    *,
    ridge: ArrayLike = 0.0,
    weights: ArrayLike | None = None,
    **settings: Unpack[Settings],
) -> Decision:
    """The decision of least fragility `k` at a target.

    Under every distribution on the support, its expected loss is at most `tau` plus `k` times the
    cost of transporting the samples there. Of several such decisions it is the one with the least
    worst-case loss at that `k`, and of several of those, the one with the least slope in `z`.

    Args:
        model: The model; or several, which share a decision that lies in all of their sets.
        tau: The target for the expected loss; or one for each model.
        ridge: Gives up a little `k` for a decision that moves smoothly with the target.
        weights: For several models, the weights of their fragilities in the sum that is minimised;
            by default ones. `k` then has an entry for each.
        **settings: As for `solve`.

    Returns:
        A `Decision` with `x` and `k`. A target below `Z0` is INFEASIBLE, with `k = inf`.

    Raises:
        ValueError: If `tau` is no finite scalar, the loss cannot be cast, a setting is unknown or
            out of range, or float64 is off.

    Example:
        >>> model = jaxrs.models.portfolio([[0.1]], 1.0, support=jaxrs.Box(-0.5, 0.5))
        >>> round(float(jaxrs.satisfice(model, 0.2).k), 3)
        0.748
    """
    if isinstance(model, Sequence):
        checks.require(not _is_ridged(ridge), "Several targets take no ridge.")
        return _several(model, tau, weights, settings)
    checks.require(weights is None, "weights is for a list of models, each with its target.")
    question = questions.satisfice(checks.as_finite(tau, "tau", 0), _amount(ridge, "ridge"))
    return replace(decide(model, question, read(model, **settings)), value=None)


def robust(
    model: Model, radius: ArrayLike, *, ridge: ArrayLike = 0.0, **settings: Unpack[Settings]
) -> Decision:
    """The decision with the least worst-case expected loss in a Wasserstein ball.

    Args:
        model: The model.
        radius: The ball's radius, in the units of the penalty, or of its root for `SquaredL2`.
        ridge: As for `satisfice`.
        **settings: As for `solve`.

    Returns:
        A `Decision` with `x`, the worst-case `value`, and the price `k` of the radius.

    Raises:
        ValueError: As `satisfice` does, and if the radius is negative.
    """
    question = questions.robust(_amount(radius, "radius"), _amount(ridge, "ridge"))
    return decide(model, question, read(model, **settings))


def worst_case(model: Model, radius: ArrayLike, **settings: Unpack[Settings]) -> Decision:
    """The classical robust decision, with the least mean over samples of the worst nearby loss.

    Args:
        model: The model.
        radius: Each sample may move to any `z` in the support with `p(z - sample) <= radius`.
        **settings: As for `solve`.

    Returns:
        A `Decision` with `x` and `value`.

    Raises:
        ValueError: As `robust` does.
    """
    question = questions.robust(_amount(radius, "radius"), adversary=Adversary.LIMITED)
    return replace(decide(model, question, read(model, limited=True, **settings)), k=None)


def frontier(
    model: Model, taus: ArrayLike, *, ridge: ArrayLike = 0.0, **settings: Unpack[Settings]
) -> Decision:
    """`satisfice` at many targets, each started from its neighbour.

    Args:
        model: The model.
        taus: The targets, in any order.
        ridge: As for `satisfice`.
        **settings: As for `solve`.

    Returns:
        A `Decision` whose fields have a leading axis over the targets.

    Raises:
        ValueError: As `satisfice` does.
    """
    taus = checks.as_finite(taus, "taus", 1)
    call, ridge = read(model, **settings), _amount(ridge, "ridge")
    instance = lower(model, questions.satisfice(np.zeros(()), ridge), call.rule)
    footprint.require(instance)
    ridged = _is_ridged(ridge)
    plain, first = is_plain((instance, taus, call.chosen, call.warm)), call.warm
    if not plain:  # a scan's state keeps one shape
        sizes = _sizes(instance, call, plain)
        start = _start(padding.padded(instance, sizes), sizes, call, blank=True)
        first = Restart(start, True, _shape(model), Adversary.PRICED, sizes)

    def step(carry: tuple[Restart, Any, Any], tau: Any) -> tuple[Any, Decision]:
        warm, z0, blamed = carry
        asked = instance._replace(question=questions.satisfice(tau, ridge, z0))
        found = _answer(model, asked, call._replace(warm=warm), ridged)
        # Below a target that is out of reach, no other needs a trial.
        xp, status, z0, now = checks.host(found.status, z0, found.target_at_fault)
        blamed = xp.where(z0 == np.inf, blamed, now)
        z0 = xp.where(status == int(Status.INFEASIBLE), np.inf, z0)
        shown = replace(found, _start=None, value=None, target_at_fault=blamed)
        return (found._start, z0, blamed), shown

    xp, taus = checks.host(taus)
    order = xp.argsort(-taus)
    carry = first, instance.question.z0, np.False_
    _, decisions = Stepping(plain).scan(step, carry, taus[order])
    return checks.on_device(jax.tree.map(lambda field: field[xp.argsort(order)], decisions))


def _amount(value: ArrayLike, name: str) -> Array:
    value = checks.as_finite(value, name, 0)
    checks.require(checks.host(value)[1] >= 0, f"{name} must not be negative.")
    return value


def _is_ridged(ridge: Any) -> bool:
    return (known := checks.concrete(ridge)) is None or bool(known > 0)


class Call(NamedTuple):
    """The checked settings of a call."""

    rule: str | None
    chosen: Controls
    warm: Restart | None = None
    probe: Array | None = None  # the cotangent that `check_derivative` asks about
    time_limit: float | None = None

    @property
    def engine(self) -> Engine:
        return EXACT if self.rule == "exact" else RULES

    def for_data(self, data: Any) -> "Call":
        return self._replace(chosen=fixed(controls.for_data(self.chosen, data)))


def _shape(model: Model) -> tuple[int, int]:
    return model.n_variables, model.samples.shape[1]


def read(model: Model, *, moving: bool = True, limited: bool = False, **settings: Any) -> Call:
    """Check a call on a model, for a question that moves the samples or not, and pick its rule."""
    checks.require_known(settings, list(Settings.__annotations__))
    if not isinstance(model, Model):
        raise ValueError(f"model must be a jaxrs.Model, not {type(model).__name__}.")
    if model.samples.ndim != 2:
        raise ValueError("model holds a batch; solve it with jax.vmap.")
    earlier, limit = settings.pop("warm_start", None), settings.pop("time_limit", None)
    cotangent = model.matched(settings.pop("check_derivative", False), "check_derivative")
    probe = derivative_probe(cotangent, model.n_x)
    rule = choice.rule_for(model, settings.get("method", "auto"), moving, limited)
    chosen = (EXACT if rule == "exact" else RULES).options(**settings)
    if earlier is not None and not isinstance(earlier, Decision):
        raise ValueError("warm_start must be an earlier result of the same function.")
    warm = None if earlier is None else earlier._start
    if earlier is not None and warm is None:
        raise ValueError("warm_start must be one solve's result, not a frontier's or a batch's.")
    if warm is not None and (warm.moving != moving or warm.shape not in (None, _shape(model))):
        raise ValueError("warm_start comes from another function or a model of another shape.")
    return Call(rule, chosen if probe is None else controls.refining(chosen), warm, probe, limit)


def is_small(model: Model, call: Call) -> bool:
    return padding.bucket(len(model.samples)) * model.samples.shape[1] <= call.engine.small


def _sizes(instance: Instance, call: Call, plain: bool) -> Sizes:
    """A plain call is padded. Any other keeps its shapes, or those of its warm start."""
    count, shared = len(instance.points), padding.shared_sizes(instance)
    own, earlier = Sizes(padding.bucket(count)), call.warm and call.warm.sizes
    if plain and shared and not padding.spend(instance, shared, 0):
        own = shared
    # Following an earlier call keeps its start, unless that would keep a plain call at shared sizes.
    fitting = Sizes(count), Sizes(padding.bucket(count)), own if plain else shared
    if earlier and earlier in fitting:
        return earlier
    return own if plain else Sizes(count)


def _start(instance: Instance, sizes: Sizes, call: Call, blank: bool) -> Any:
    """The warm start if it fits. Else a `blank` one, so that cold and warm calls share an executable."""
    if not blank and call.warm is None:
        return None
    shapes = call.engine.start_shapes(instance)
    if call.warm and call.warm.sizes == sizes and alike(call.warm.start, shapes):
        return fixed(call.warm.start)
    return jax.tree.map(lambda v: np.full(v.shape, np.nan, v.dtype), shapes) if blank else None


def _solve(engine: Engine, instance: Any, restart: Restart, call: Call, *options: bool) -> Decision:
    """Run an engine from a restart, and attach the derivatives. `options` are for `implicit`."""
    data, start = fixed(instance), restart.start
    attempt = functools.partial(engine.run, data, start)
    answer = deadline.within(call.time_limit, (data, start), attempt, call.chosen, data.n_x)
    implicit, size = (engine.implicit, *options), engine.entries(data)
    x, k, value = with_derivative_of(implicit, size, instance, answer.solution, answer[:3])
    residual = trusted = None
    if call.probe is not None:
        probe = padding.extended(call.probe, data.n_x)
        residual, trusted = checked(engine.check, size, data, answer.solution, probe)
    restart = replace(restart, start=answer.start)
    ending = answer.status, answer.iterations, residual, restart, trusted, call.rule
    return Decision(x, k, value, *ending, answer.target_at_fault)


def _answer(model: Model, given: Instance, call: Call, ridged: bool) -> Decision:
    call, question = call.for_data(given), given.question
    plain = is_plain(fixed((given, call.warm, call.chosen)))
    sizes = _sizes(given, call, plain)
    footprint.require(given)
    instance = padding.padded(given, sizes)
    start = _start(fixed(instance), sizes, call, blank=plain and instance.points.size <= _HUGE)
    restart = Restart(start, bool(question.moving), _shape(model), question.adversary, sizes)
    options = bool(question.satisficing), ridged and call.engine is RULES
    found = _solve(call.engine, instance, restart, call, *options)
    if plain and sizes.coordinates:
        padding.spend(given, sizes, int(found.iterations))
    blamed = found.target_at_fault if question.satisficing else None
    return replace(found, x=first_entries(found.x, model.n_x), target_at_fault=blamed)


def decide(model: Model, question: Question, call: Call) -> Decision:
    """The answer with all of its fields, and with its derivatives."""
    return _answer(model, lower(model, question, call.rule), call, _is_ridged(question.ridge))


def _several(models: Sequence[Model], taus: Any, weights: Any, settings: Any) -> Decision:
    """Several targets go through the splitting solver, at their own sizes."""
    method = settings.pop("method", "auto")
    settings["method"] = "admm" if method == "auto" else method
    asked = [getattr(getattr(model, "evaluation", None), "rule", None) for model in models]
    if not models or "exact" in asked:
        raise ValueError('Several targets need one model or more, and none with rule="exact".')
    call = read(models[0], **settings)
    rules = [call.rule, *(read(model, method=settings["method"]).rule for model in models[1:])]
    if len(sizes := {model.n_x for model in models}) > 1:
        raise ValueError(f"The models' decisions must have one length, but have {sorted(sizes)}.")
    if len({model.labels and model.labels.decisions for model in models} - {None}) > 1:
        raise ValueError(
            "The models' decisions have different labels; give the same, in one order."
        )

    def for_each_model(value: Any, name: str) -> Any:
        _, value = checks.host(checks.as_finite(value, name))
        checks.require(value.shape == (len(models),), f"{name} needs one number a model.")
        return value

    targets = map(questions.satisfice, for_each_model(taus, "tau"))
    weights = for_each_model(np.ones(len(models)) if weights is None else weights, "weights")
    checks.require(weights > 0, "weights must be positive.")
    whole = joint.Joint(tuple(map(lower, models, targets, rules)), weights, models[0].n_x)
    footprint.require(*whole.instances)
    start: Any = call.warm and fixed(call.warm.start)
    fits = start is not None and alike(start, SEVERAL.start_shapes(fixed(whole)))
    restart = Restart(start if fits else None, True, _shape(models[0]))
    found = _solve(SEVERAL, whole, restart, call.for_data(whole))
    return replace(found, value=None, rule=next(filter(None, rules), None))
