"""Solving a model: empirically, by satisficing, or robustly.

Every call reads in one direction: check the input, choose the executable's shape, run the model's
engine, and attach the engine's derivatives.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Unpack

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrs.conic import deadline, options
from jaxrs.conic.method import Start
from jaxrs.conic.options import Options, Settings
from jaxrs.runtime import checks
from jaxrs.runtime.context import fixed, is_plain
from jaxrs.runtime.implicit import with_derivative_of
from jaxrs.runtime.records import replace
from jaxrs.runtime.results import Result, derivative_probe, first_entries
from jaxrs.runtime.status import Status
from jaxrs.satisficing import question as questions
from jaxrs.satisficing.engine import Answer, Engine
from jaxrs.satisficing.exact.engine import EXACT
from jaxrs.satisficing.model import Model
from jaxrs.satisficing.question import Adversary, Question
from jaxrs.satisficing.rules import stages
from jaxrs.satisficing.rules.engine import RULES
from jaxrs_kernels import loops

_BUCKETS_AN_OCTAVE = 8
# With more numbers in the samples, a blank start's memory is worth more than a shared executable.
_HUGE = 1_000_000


class Restart(eqx.Module):
    """What a warm start carries."""

    start: Any  # the engine's own
    adversary: Adversary = eqx.field(static=True)
    moving: bool = eqx.field(static=True)
    samples: int = eqx.field(static=True)  # that it was found for

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "point" in state:  # version 1, which held the splitting solver's start as two fields
            point, metric = state.pop("point"), state.pop("metric")
            origin: Any = np.full(np.shape(point.x.shared[..., :-1]), np.nan)
            state["start"] = stages.Start(Start(point, metric), origin)
            state["samples"] = point.x.own.shape[-1]
        self.__dict__.update(state)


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
    """

    x: Array
    k: Array | Any
    value: Array | Any
    status: Array
    iterations: Array
    derivative_residual: Array | None = None
    _start: Restart | None = None
    derivative_trusted: Array | None = None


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
    call = read(model, moving=False, **settings)
    small = is_small(model) and is_plain(model)
    adversary = Adversary.PRICED if small else Adversary.ABSENT
    question = questions.empirical(call.warm.adversary if call.warm else adversary)
    return replace(decide(model, question, call), k=None)


def satisfice(model: Model, tau: ArrayLike, **settings: Unpack[Settings]) -> Decision:
    """The decision of least fragility `k` at a target.

    Under every distribution on the support, its expected loss is at most `tau` plus `k` times the
    cost of transporting the samples there.

    Args:
        model: The model.
        tau: The target for the expected loss.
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
    question = questions.satisfice(_scalar(tau, "tau"))
    return replace(decide(model, question, read(model, **settings)), value=None)


def robust(model: Model, radius: ArrayLike, **settings: Unpack[Settings]) -> Decision:
    """The decision with the least worst-case expected loss in a Wasserstein ball.

    Args:
        model: The model.
        radius: The ball's radius, in the units of the penalty, or of its root for `SquaredL2`.
        **settings: As for `solve`.

    Returns:
        A `Decision` with `x`, the worst-case `value`, and the price `k` of the radius.

    Raises:
        ValueError: As `satisfice` does, and if the radius is negative.
    """
    return decide(model, questions.robust(_radius(radius)), read(model, **settings))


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
    question = questions.robust(_radius(radius), Adversary.LIMITED)
    return replace(decide(model, question, read(model, **settings)), k=None)


def frontier(model: Model, taus: ArrayLike, **settings: Unpack[Settings]) -> Decision:
    """`satisfice` at many targets, each started from its neighbour.

    Args:
        model: The model.
        taus: The targets, in any order.
        **settings: As for `solve`.

    Returns:
        A `Decision` whose fields have a leading axis over the targets.

    Raises:
        ValueError: As `satisfice` does.
    """
    taus = checks.as_float(taus, "taus", 1)
    checks.require_finite(taus, "taus")
    call = read(model, **settings)
    question = questions.satisfice(np.zeros(()))
    plain = is_plain((model, taus, call))
    model = _padded(model, call.warm, plain)
    first = Restart(cold(model, question), question.adversary, True, len(model.samples))

    def step(carry: tuple[Restart, Any], tau: Any) -> tuple[Any, Decision]:
        warm, z0 = carry
        found = decide(model, questions.satisfice(tau, z0), call._replace(warm=warm))
        # Below a target that is out of reach, no other needs a trial.
        xp, status, z0 = checks.host(found.status, z0)
        z0 = xp.where(status == int(Status.INFEASIBLE), np.inf, z0)
        return (found._start, z0), replace(found, _start=None, value=None)

    xp, taus = checks.host(taus)
    order = xp.argsort(-taus)
    scan = _scan_on_host if plain and taus.size else loops.scan
    _, decisions = scan(step, (call.warm or first, question.z0), taus[order])
    return checks.on_device(jax.tree.map(lambda field: field[xp.argsort(order)], decisions))


def _scan_on_host(step: Callable[..., Any], carry: Any, items: np.ndarray) -> tuple[Any, Any]:
    """`jax.lax.scan` as a Python loop, so that each step is a plain call."""
    results = []
    for item in items:
        carry, result = step(carry, np.asarray(item))
        results.append(result)
    return carry, jax.tree.map(lambda *fields: np.stack(fields), *results)


def _scalar(value: ArrayLike, name: str) -> Array:
    value = checks.as_float(value, name, 0)
    checks.require_finite(value, name)
    return value


def _radius(radius: ArrayLike) -> Array:
    radius = _scalar(radius, "radius")
    checks.require(checks.host(radius)[1] >= 0, "radius must not be negative.")
    return radius


class Call(NamedTuple):
    """The checked settings of a call."""

    chosen: Options
    warm: Restart | None = None
    probe: Array | None = None  # the cotangent that `check_derivative` asks about
    time_limit: float | None = None


def read(model: Model, *, moving: bool = True, **settings: Any) -> Call:
    """Check a call on a model, for a question that moves the samples or not."""
    checks.require_known(settings, list(Settings.__annotations__))
    if not isinstance(model, Model):
        raise ValueError(f"model must be a jaxrs.Model, not {type(model).__name__}.")
    if model.samples.ndim != 2:
        raise ValueError("model holds a batch; solve it with jax.vmap.")
    earlier = settings.pop("warm_start", None)
    limit = settings.pop("time_limit", None)
    probe = derivative_probe(settings.pop("check_derivative", False), model.n_x)
    chosen = engine_of(model).options(**settings)
    if moving:
        model.evaluation.require_castable()
    if earlier is not None and not isinstance(earlier, Decision):
        raise ValueError("warm_start must be an earlier result of the same function.")
    warm = None if earlier is None else earlier._start
    if earlier is not None and warm is None:
        raise ValueError("warm_start must be one solve's result, not a frontier's or a batch's.")
    if warm is not None and warm.moving != moving:
        raise ValueError("warm_start comes from another function or a model of another shape.")
    return Call(chosen if probe is None else options.refining(chosen), warm, probe, limit)


def engine_of(model: Model) -> Engine:
    return EXACT if getattr(model.evaluation, "rule", None) == "exact" else RULES


def is_small(model: Model) -> bool:
    return bucket(len(model.samples)) * model.samples.shape[1] <= engine_of(model).small


def bucket(count: int) -> int:
    """The number of samples that a plain call's executable is compiled for."""
    if count < _BUCKETS_AN_OCTAVE:
        return count
    step = max(2 ** (count.bit_length() - 1) // _BUCKETS_AN_OCTAVE, _BUCKETS_AN_OCTAVE)
    return -(-count // step) * step


def cold(model: Model, question: Question) -> Any:
    """A start that acts as none, so that cold and warm calls share an executable."""
    shapes = engine_of(model).start_shapes(model, question)
    return jax.tree.map(lambda v: np.full(v.shape, np.nan, v.dtype), shapes)


def _padded(model: Model, warm: Restart | None, plain: bool) -> Model:
    """The model at the size of its bucket, or at the size that its warm start was found for."""
    count = len(model.samples)
    size = bucket(count) if plain else count
    if warm is not None and count <= warm.samples <= bucket(count):
        size = warm.samples
    if size == count and not (plain and model.sample_weight is None):
        return model
    weights = checks.concrete(model.weights())
    rows = np.arange(count) if weights is None else np.flatnonzero(weights != 0)
    return model.on_rows(rows if rows.size else np.arange(count), size)


def decide(model: Model, question: Question, call: Call) -> Decision:
    """The answer with all of its fields, and with its derivatives."""
    engine, chosen = engine_of(model), options.for_data(call.chosen, (model, question))
    plain = is_plain(fixed((model, question, call.warm, chosen)))
    model = _padded(model, call.warm, plain)
    inputs = fixed((model, question))
    shared = plain and model.samples.size <= _HUGE
    start = call.warm.start if call.warm else cold(*inputs) if shared else None

    def attempt(chosen: Options) -> Answer:
        return engine.run(*inputs, *fixed((start, chosen)))

    answer = deadline.within(
        call.time_limit, fixed((inputs, start)), attempt, chosen, model.n_variables
    )
    implicit = engine.implicit, bool(question.satisficing)
    x, k, value = with_derivative_of(implicit, (model, question), answer.solution, answer[:3])
    residual = trusted = None
    if call.probe is not None:
        xp, probe = checks.host(call.probe)
        probe = xp.pad(probe, (0, model.n_variables - model.n_x))
        residual, trusted = engine.check(inputs[0], inputs[1], answer.solution, probe)
    restart = Restart(answer.start, question.adversary, bool(question.moving), len(model.samples))
    x = first_entries(x, model.n_x)
    return Decision(x, k, value, answer.status, answer.iterations, residual, restart, trusted)
