"""Choosing the target by validation, with implicit gradients.

The tuner works on `log(τ - Z0)`, each fold with its own `Z0`. Validation loss is not convex in
that, so a coarse sweep comes first, and gradient steps then refine its best point.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrs.runtime import checks
from jaxrs.runtime.compiled import stored
from jaxrs.runtime.context import fixed, is_plain, traced_leaves
from jaxrs.runtime.progress import bar
from jaxrs.runtime.records import replace
from jaxrs.runtime.results import Result
from jaxrs.runtime.status import Status, UnsolvedError, code, is_solved, is_usable, require_solved
from jaxrs.runtime.stepping import Stepping
from jaxrs.satisficing import solving
from jaxrs.satisficing.lowering import ties
from jaxrs.satisficing.model import Model
from jaxrs.satisficing.penalties import Budgeted
from jaxrs.satisficing.solving import Decision
from jaxrs.tuning import folds as splits
from jaxrs.tuning.descent import Bracketing, Optax, descend
from jaxrs.tuning.validation import Metric, Position, Trial, Validation
from jaxrs_kernels.precision import precise

if TYPE_CHECKING:
    import optax

RIDGE = 0.05  # `docs/benchmarks.md` says how it was chosen

_SWEEP = 12  # margins
# The sweep's ends, and the least margin of a gradient step, in standard deviations of the loss.
_WIDEST, _NARROWEST, _LEAST = 30.0, 1e-3, 1e-5
# The margin at which `k` stops falling stands for the least fragile decision. Each fold has a limit of its
# own, so within the first of these of that margin, in logarithms, the folds go the second further.
_AT_LIMIT, _PAST_LIMIT = 1e-9, 0.7
_FLAT = 1e-4  # in the same: a smaller change in the validation loss may be the solves' own error
_FIRST_STEP = 0.45  # in a logarithm: about half of the sweep's spacing
_GAMMAS = 4  # that are tried before the gradient steps
_TRIES = 3  # final solves, each this far in the logarithm from those that failed
_APART = 0.8
# A nearly perfect fit has losses that differ by less than a solve can resolve. So their unit is at least
# this share of what the fit gains on the middle of the decisions.
_LEAST_UNIT = 1e-3
_RADIUS_UNIT = 0.1  # in the samples' summed standard deviations
_LIMIT_ITERATIONS = 1500  # for the solve that finds where `k` stops falling, which is only a hint
# Scales start with steps of this size in their logarithms, take this many for each of `steps`, and
# stay within this factor of where they began.
_SCALE_STEP, _SCALE_ROUNDS, _SCALE_RANGE = 0.2, 2, 100.0


class NoScoreError(ValueError, UnsolvedError):
    """Validation tells no target from another."""


class History(NamedTuple):
    """Every point tried, in order. A point where some fold failed has an infinite loss."""

    tau: np.ndarray | Any
    gamma: np.ndarray | None
    validation_loss: np.ndarray
    descent: np.ndarray  # 0 for the sweep, then the number of the descent
    radius: np.ndarray | Any = None


class Tuned(Result):
    """The best target seen, and the decision for it on all of the model's samples.

    Attributes:
        tau: The target; `None` if a radius was tuned.
        gamma: The budget, if it was tuned.
        x: The decision.
        k: Its fragility.
        status: That of the last solve, as an integer.
        validation_loss: The loss that the target was chosen by.
        z0: The empirical optimum.
        empirical_x: The empirical decision.
        empirical_validation_loss: Its validation loss.
        history: Every point tried, with the fields `tau` or `radius`, `gamma`, `validation_loss` and
            `descent`. Its length depends on the arguments alone: a descent that ends repeats its point.
        scale: The penalty's scale for each coordinate of a sample, if it was tuned.
        ridge: The ridge of every solve.
        radius: The radius, if it was tuned.
    """

    tau: Array | Any
    gamma: Array | None
    x: Array
    k: Array
    status: Array
    validation_loss: Array
    z0: Array
    empirical_x: Array
    empirical_validation_loss: Array
    history: History
    scale: Array | None = None
    ridge: Array | Any = None
    radius: Array | Any = None


@jax.custom_jvp
def _undifferentiated(data: Any) -> Any:
    return data


@_undifferentiated.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise ValueError("tune has no derivative; differentiate satisfice at the target that it chose.")


def tune(
    model: Model,
    folds: int = 5,
    *,
    validation: ArrayLike | None = None,
    shuffle: bool = True,
    seed: int = 0,
    gamma: bool = False,
    scale: bool = False,
    robust: bool = False,
    ridge: ArrayLike = RIDGE,
    optimizer: "optax.GradientTransformation | None" = None,
    metric: Metric | None = None,
    steps: int = 7,
    progress: bool | None = None,
    **settings: Any,
) -> Tuned:
    """Find the target with the least validation loss, and satisfice at it.

    It also runs under `jit`, `vmap` and `batch`, where a failure is a status.

    Args:
        model: The model. Its sample weights go into the folds and into their scores.
        folds: The number of cross-validation folds, unless `validation` is given.
        validation: Held-out samples to score on, in place of folds.
        shuffle: `False` keeps time order: each fold validates on samples after its training ones.
        seed: For the shuffle.
        gamma: Also tune the Γ of a `Budgeted` penalty, between 1 and the samples' dimension.
        scale: Also tune the penalty's scale, one for each coordinate, from the best target found.
        robust: Tune the radius of `robust`, in place of a target.
        ridge: As for `satisfice`.
        optimizer: An optax optimiser for the logarithms of `τ - Z0`, Γ and the scales.
        metric: `metric(x, samples)`, a differentiable score to minimise; by default the mean loss.
        steps: The most gradient steps.
        progress: Whether a plain call shows a bar; by default, on a terminal.
        **settings: `method`, `tol`, `max_iter` and `verbose`, as in `solve`.

    Returns:
        A `Tuned`.

    Raises:
        ValueError: If there are too few samples for the folds, no target has a finite validation loss,
            or an argument does not suit the model.
        RuntimeError: If a plain call cannot solve the empirical problem.
    """
    checks.require_known(settings, ["method", "tol", "max_iter", "verbose"])
    call = solving.read(model, **settings)
    if gamma and not isinstance(model.penalty, Budgeted):
        raise ValueError("gamma=True needs a model with a Budgeted penalty.")
    if scale:
        model = replace(model, penalty=replace(model.penalty, scale=model.scale()))
    counted = checks.host(fixed(model.weights()))[1] > 0
    if validation is None:
        scored, shares = model, splits.split(counted, folds, shuffle, seed)
        most = splits.largest(len(counted), folds, shuffle)
    else:
        scored = model.with_samples(validation, "validation")
        shares = 1.0 * counted[None], np.ones((1, len(scored.samples)))
        most = len(counted), len(scored.samples)
    if traced_leaves(counted):
        parts = splits.of(*shares, *most)
    else:  # a small model's folds take the size of the whole, whose executable then serves them too
        shared = is_plain(model) and solving.is_small(model, call)
        parts = splits.of(*shares, len(counted) if shared else None)
    options = Options(gamma, scale, robust, ridge, optimizer, metric, steps, progress)
    return on_folds(model, scored, parts, options, settings)


class Options(NamedTuple):
    """The arguments of `tune` with these names."""

    gamma: bool = False
    scale: bool = False
    robust: bool = False
    ridge: Any = RIDGE
    optimizer: Any = None
    metric: Metric | None = None
    steps: int = 7
    progress: bool | None = False


@precise
def on_folds(
    model: Model, scored: Model, folds: splits.Folds, options: Options, settings: dict[str, Any]
) -> Tuned:
    """`tune` on given folds, whose held-out rows are those of `scored`."""
    ridge = checks.as_float(options.ridge, "ridge", 0)
    _undifferentiated(traced_leaves((model, scored, ridge)))
    steps = Stepping(is_plain((model, scored, ridge)))
    xp, count = steps.xp, checks.as_count(options.steps, "steps", 0)
    visits = 1 + _GAMMAS * options.gamma + count + 1 + options.scale * (_SCALE_ROUNDS * count + 1)
    with bar(visits, "tuning", options.progress if steps.plain else False) as shown:
        whole = solving.empirical(model, **settings)
        validation = Validation(
            model, scored, folds, options.metric, steps, options.robust, ridge, settings
        )
        # Margins only start from an empirical optimum, so an INACCURATE one serves.
        worst = xp.maximum(xp.asarray(whole.status), validation.statuses.max())
        anchored = is_usable(worst)
        if steps.plain and not anchored:
            require_solved(worst, "Tuning failed: the empirical problem")
        trials, descents = _search(validation, whole, options, shown)

    # The empirical decision is the first candidate. The sweep's were solved warm, and come last.
    start = {**_own(model, options, xp), "margin": xp.asarray(-np.inf)}
    start = {name: start[name][None] for name in trials.position}
    positions = jax.tree.map(lambda a, b: xp.concatenate([a, b]), start, trials.position)
    losses = xp.append(validation.empirical_loss, trials.loss)
    losses = xp.where(xp.isfinite(losses), losses, np.inf)
    cold = np.append(True, descents > 0)
    ranks = xp.where(cold, losses, xp.maximum(losses, xp.nextafter(losses[cold].min(), np.inf)))
    scored_any = xp.isfinite(losses).any()
    if steps.plain and not scored_any:
        raise NoScoreError(
            "No target has a finite validation loss, so none can be chosen. Look for a held-out "
            "sample that has no second stage, or a metric that is not finite."
        )
    best, found = _final(validation, whole, positions, ranks)

    values = validation.values(jax.tree.map(lambda v: v[best], positions))
    z0, tried = xp.asarray(whole.value), validation.values(trials.position)
    tau, taus = (None if options.robust else z0 + each["margin"] for each in (values, tried))
    radius, radii = (each["margin"] if options.robust else None for each in (values, tried))
    status = xp.where(scored_any, found.status, code(Status.INVALID_INPUT))
    status = xp.where(anchored, status, worst)
    fields = tau, values.get("gamma"), found.x, found.k, status, losses[best], z0, whole.x
    history = History(taus, tried.get("gamma"), trials.loss, descents, radii)
    others = validation.empirical_loss, None, values.get("scale"), ridge, radius
    return replace(Tuned(*checks.on_device((*fields, *others))), history=history)


def _own(model: Model, options: Options, xp: Any) -> Position:
    """The logarithms of the penalty's fields that are to be tuned."""
    own = {}
    if options.gamma and isinstance(model.penalty, Budgeted):
        own["gamma"] = xp.log(xp.clip(xp.asarray(model.penalty.gamma), 1, model.samples.shape[1]))
    if options.scale:
        own["scale"] = xp.log(xp.where(model.scale() > 0, model.scale(), 1.0))
    return own


@stored
def _spread(model: Model, x: Array) -> Array:
    """The standard deviation of a decision's losses, unless that is too small to resolve."""
    weights, centre = model.weights(), model.decisions.centre(model.n_variables)[: model.n_x]
    losses, central = jax.vmap(model.losses)(jnp.stack([x, centre]))
    losses, central = (jnp.where(weights > 0, each, 0.0) for each in (losses, central))
    mean = weights @ losses
    spread = jnp.sqrt(weights @ (losses - mean) ** 2)
    resolved = spread > 1e-6 * jnp.maximum(jnp.abs(mean), 1e-3)
    gain = jnp.nan_to_num(weights @ central - mean, posinf=0.0)  # it may have no second stage
    return resolved * jnp.maximum(spread, _LEAST_UNIT * gain)


def _range(validation: Validation, whole: Decision) -> tuple[Any, Any, Any]:
    """The unit of the losses, that of the margins, and the margin beyond which nothing changes."""
    model, xp = validation.model, validation.steps.xp
    spread, radius = xp.asarray(_spread(model, whole.x)), ties.outer_radii(model)[0]
    if validation.robust:
        unit = _RADIUS_UNIT * xp.sqrt(ties.moments(model)[1]).sum()
        unit = xp.where(unit > 0, unit, radius / _WIDEST)
        return spread, unit, radius
    far = solving.robust(model, radius, **{"max_iter": _LIMIT_ITERATIONS, **validation.settings})
    value, k, status, z0 = map(xp.asarray, (far.value, far.k, far.status, whole.value))
    limit = value - k * radius**model.penalty.power - z0
    known = is_usable(status)
    unit = xp.where(spread > 0, spread, xp.where(known & (limit > 0), limit / _WIDEST, 1.0))
    return spread, unit, xp.maximum(xp.where(known, limit, np.inf), _NARROWEST * unit)


def _search(
    validation: Validation, whole: Decision, options: Options, shown: Any
) -> tuple[Trial, np.ndarray]:
    """Every trial, stacked, and the number of the descent that each belongs to."""
    steps, xp, dimension = validation.steps, validation.steps.xp, validation.model.samples.shape[1]
    own, (spread, unit, limit) = _own(validation.model, options, xp), _range(validation, whole)
    widest = xp.minimum(limit, _WIDEST * unit)
    unit, flat = xp.minimum(unit, widest), _FLAT * spread
    limits = {"margin": (xp.log(_LEAST * unit), xp.log(widest)), "gamma": (0.0, np.log(dimension))}
    if options.scale:
        limits["scale"] = own["scale"] - np.log(_SCALE_RANGE), own["scale"] + np.log(_SCALE_RANGE)

    def of_folds(margin: Any) -> Any:
        return margin + _PAST_LIMIT * (margin > xp.log(limit) - _AT_LIMIT)

    def visit(position: Position) -> Trial:
        shown.update()
        at = {name: xp.clip(v, *limits[name]) for name, v in position.items()}
        return validation.visit(at | {"margin": of_folds(at["margin"])})._replace(position=at)

    def best() -> Position:
        """Of those that the solves cannot tell apart, the earliest: in the sweep, the tightest."""
        trials = _joined(found, xp)
        first = xp.argmax(trials.loss <= trials.loss.min() + flat)
        return jax.tree.map(lambda v: v[first], trials.position)

    def record(trials: Trial, number: int) -> None:
        count = len(trials.loss)
        still = {name: xp.broadcast_to(v, (count, *v.shape)) for name, v in own.items()}
        found.append(Trial(still | trials.position, trials.loss, {}))
        numbers.extend([number] * count)

    def refine(origin: Position, first: float, count: int, number: int) -> None:
        optimizer = options.optimizer
        method = (
            Bracketing(steps, first, flat) if optimizer is None else Optax(optimizer, steps, visit)
        )
        record(descend(visit, origin, method, count, steps), number)

    found: list[Trial] = []
    numbers: list[int] = []
    margins = xp.linspace(xp.log(_NARROWEST * unit), xp.log(widest), _SWEEP)
    record(Trial({"margin": margins}, validation.sweep(xp.exp(of_folds(margins))), {}), 0)
    shown.update()
    if options.gamma:
        margin, gammas = best()["margin"], np.linspace(*limits["gamma"], _GAMMAS)
        _, trials = steps.scan(
            lambda _, g: (_, visit({"margin": margin, "gamma": g})), None, gammas
        )
        record(trials, 0)
    origin = {name: value for name, value in best().items() if name != "scale"}
    refine(origin, _FIRST_STEP, options.steps, 1)
    if options.scale:
        refine(best(), _SCALE_STEP, _SCALE_ROUNDS * options.steps, 2)
    return _joined(found, xp), np.array(numbers)


def _joined(trials: list[Trial], xp: Any) -> Trial:
    return jax.tree.map(lambda *parts: xp.concatenate(parts), *trials)


def _final(
    validation: Validation, whole: Decision, positions: Position, ranks: Any
) -> tuple[Any, Decision]:
    """The best candidate, and its decision on all of the samples.

    That may run out of iterations very near `Z0`. The best one that is well away is then taken.
    """
    steps, xp, margins = validation.steps, validation.steps.xp, positions["margin"]

    def attempt(state: tuple[Any, ...]) -> tuple[Any, ...]:
        ranks, tries, _, _ = state
        best = xp.argmin(ranks)
        values = validation.values(jax.tree.map(lambda v: v[best], positions))
        found = validation.decide(validation.model, xp.asarray(whole.value), values)
        near = (margins >= margins[best] - _APART) & (margins <= margins[best] + _APART)
        return xp.where(near, np.inf, ranks), tries + 1, best, (found.x, found.k, found.status)

    def unsolved(state: tuple[Any, ...]) -> Any:
        ranks, tries, _, (_, _, status) = state
        failed = ~is_solved(xp.asarray(status))
        return (tries == 0) | (failed & (tries < _TRIES) & xp.any(ranks < np.inf))

    first = ranks, 0, xp.argmin(ranks)
    blank = whole.x, whole.value, whole.status
    _, _, best, (x, k, status) = steps.while_loop(unsolved, attempt, (*first, blank))
    return best, replace(whole, x=x, k=k, status=status)
