"""Solving a model: empirically, by satisficing, or robustly.

Every call reads in one direction: check the input, choose the program's shape, run the compiled
solver (`stages`), and attach the derivatives (`sensitivity`).
"""

from typing import Any, NamedTuple, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrs import checks, compiled
from jaxrs.conic import options
from jaxrs.conic.method import Start
from jaxrs.conic.options import Options, Settings
from jaxrs.conic.problem import Point
from jaxrs.conic.results import Result, derivative_probe
from jaxrs.conic.scalings import Scalings
from jaxrs.conic.status import Status
from jaxrs.records import replace
from jaxrs.satisficing import question as questions
from jaxrs.satisficing import sensitivity, stages
from jaxrs.satisficing.model import Model
from jaxrs.satisficing.question import Adversary, Question
from jaxrs_kernels import loops, trees

# Up to this many numbers in the samples, compiling takes far longer than solving. Such a model's
# plain calls share one executable, even where a smaller program would serve.
_SMALL = 5000
_BUCKETS_AN_OCTAVE = 8


class Restart(eqx.Module):
    """What a warm start carries."""

    point: Point
    metric: Scalings
    adversary: Adversary = eqx.field(static=True)
    moving: bool = eqx.field(static=True)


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
    small = is_small(model) and compiled.is_plain(model)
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
    if not (taus.size and compiled.is_plain((model, taus, call))):
        return _sweep(model, taus, call)
    targets = np.asarray(taus)
    found: dict[int, Decision] = {}
    for i in np.argsort(-targets):
        # Below a target that is out of reach, no other needs a trial.
        failed = any(int(earlier.status) == Status.INFEASIBLE for earlier in found.values())
        z0 = np.array(np.inf) if failed else None
        decision = decide(model, questions.satisfice(np.asarray(targets[i]), z0), call)
        call, found[i] = (
            call._replace(warm=decision._start),
            replace(decision, _start=None, value=None),
        )
    stacked = jax.tree.map(lambda *fields: np.stack(fields), *(found[i] for i in sorted(found)))
    return checks.on_device(stacked)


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


def read(model: Model, *, moving: bool = True, **settings: Any) -> Call:
    """Check a call on a model, for a question that moves the samples or not."""
    checks.require_known(settings, list(Settings.__annotations__))
    if not isinstance(model, Model):
        raise ValueError(f"model must be a jaxrs.Model, not {type(model).__name__}.")
    if model.samples.ndim != 2:
        raise ValueError("model holds a batch; solve it with jax.vmap.")
    earlier = settings.pop("warm_start", None)
    probe = derivative_probe(settings.pop("check_derivative", False), model.n_x)
    chosen = options.choose("admm", **settings)
    if moving:
        model.evaluation.require_castable()
    if earlier is not None and not isinstance(earlier, Decision):
        raise ValueError("warm_start must be an earlier result of the same function.")
    warm = None if earlier is None else earlier._start
    if earlier is not None and warm is None:
        raise ValueError("warm_start must be one solve's result, not a frontier's or a batch's.")
    if warm is not None and warm.moving != moving:
        raise ValueError("warm_start comes from another function or a model of another shape.")
    return Call(chosen if probe is None else options.refining(chosen), warm, probe)


def is_small(model: Model) -> bool:
    return bucket(len(model.samples)) * model.samples.shape[1] <= _SMALL


def bucket(count: int) -> int:
    """The number of samples that a plain call's executable is compiled for."""
    if count < _BUCKETS_AN_OCTAVE:
        return count
    step = max(2 ** (count.bit_length() - 1) // _BUCKETS_AN_OCTAVE, _BUCKETS_AN_OCTAVE)
    return -(-count // step) * step


def cold(model: Model, question: Question) -> Start:
    """A start that acts as none, so that cold and warm calls share an executable."""
    return jax.tree.map(
        lambda v: np.full(v.shape, np.nan, v.dtype), stages.start_shapes(model, question)
    )


def decide(model: Model, question: Question, call: Call) -> Decision:
    """The answer with all of its fields, and with its derivatives."""
    chosen = options.for_data(call.chosen, (model, question))
    warm = None if call.warm is None else Start(call.warm.point, call.warm.metric)
    plain = compiled.is_plain(jax.lax.stop_gradient((model, question, warm, chosen)))
    count = len(model.samples)
    # A warm start keeps the size that it was found at, whether that was a bucket or not.
    size = bucket(count) if plain else count
    if warm is not None and count <= warm.point.x.own.shape[-1] <= bucket(count):
        size = warm.point.x.own.shape[-1]
    if plain or size > count:
        weights = checks.concrete(model.weights())
        rows = np.arange(count) if weights is None else np.flatnonzero(weights != 0)
        model = model.on_rows(rows if rows.size else np.arange(count), size)
    inputs = jax.lax.stop_gradient((model, question))
    if plain and warm is None:
        warm = cold(*inputs)
    answer = stages.run(*inputs, *jax.lax.stop_gradient((warm, chosen)))
    x, k, value = sensitivity.attach(model, question, answer[:3], answer.outcome)
    residual = trusted = None
    if call.probe is not None:
        residual, trusted = sensitivity.check(*inputs, answer.outcome, call.probe)
    restart = Restart(*answer.start, question.adversary, bool(question.moving))
    return Decision(x, k, value, answer.status, answer.iterations, residual, restart, trusted)


@jax.jit
def _sweep(model: Model, taus: Array, call: Call) -> Decision:
    def step(carry: tuple[Restart, Array], tau: Array) -> tuple[Any, Decision]:
        warm, z0 = carry
        found = decide(model, questions.satisfice(tau, z0), call._replace(warm=warm))
        z0 = jnp.where(found.status == int(Status.INFEASIBLE), jnp.inf, z0)
        return (found._start, z0), replace(found, _start=None, value=None)

    shapes = stages.start_shapes(model, questions.satisfice(np.zeros(())))
    point, metric = trees.filled(shapes, jnp.nan)
    first = call.warm or Restart(point, metric, Adversary.PRICED, True)
    order = jnp.argsort(-taus)
    _, decisions = loops.scan(step, (first, jnp.asarray(np.nan, taus.dtype)), taus[order])
    return jax.tree.map(lambda field: field[jnp.argsort(order)], decisions)
