"""Choosing the target by validation, with implicit gradients.

The tuner works on `log(τ - Z0)`, each fold with its own `Z0`. Validation loss is not convex in
that, so a coarse sweep comes first, and gradient steps then refine the sweep's best valleys.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrs.runtime import checks, workers
from jaxrs.runtime.compiled import stored
from jaxrs.runtime.progress import bar
from jaxrs.runtime.records import replace
from jaxrs.runtime.results import Result
from jaxrs.runtime.status import Status, require_solved
from jaxrs.satisficing import solving
from jaxrs.satisficing.model import Model
from jaxrs.satisficing.penalties import Budgeted
from jaxrs.satisficing.solving import Decision
from jaxrs.tuning.descent import BracketingSteps, OptaxSteps, descend
from jaxrs.tuning.folds import Fold, Metric, Position, at_position, by_rows, by_validation, scorer
from jaxrs.tuning.search import Search, Trial

if TYPE_CHECKING:
    import optax

# The sweep's margins, and the limits of the gradient steps, in standard deviations of the loss.
_SWEEP = np.geomspace(30, 1e-3, 16)
_LIMITS = (1e-5, 1e3)
_SPACING = float(np.log(_SWEEP[0] / _SWEEP[1]))
_APART = 0.9 * _SPACING  # the sweep's neighbours are this far apart, whatever the rounding
_VALLEYS = 2
_SOLVES = 300  # what a tuning costs, with its derivatives
# A nearly perfect fit has losses that differ by less than a solve can resolve. So the unit of the
# margins is at least this share of what the fit gains on the middle of the decisions.
_LEAST_UNIT = 1e-3
# Scales start with steps of this size in their logarithms, take this many for each of `steps`, and
# stay within this factor of where they began.
_SCALE_STEP, _SCALE_ROUNDS, _SCALE_RANGE = 0.2, 2, 100.0


class History(NamedTuple):
    """Every point tried, in order. A point where some fold failed has an infinite loss."""

    tau: np.ndarray
    gamma: np.ndarray | None
    validation_loss: np.ndarray
    descent: np.ndarray  # 0 for the sweep, then the number of the descent


class Tuned(Result):
    """The best target seen, and the decision for it on all of the model's samples.

    Attributes:
        tau: The target.
        gamma: The budget, if it was tuned.
        x: The decision.
        k: Its fragility.
        status: That of the last solve, as an integer.
        validation_loss: The loss that the target was chosen by.
        z0: The empirical optimum.
        empirical_x: The empirical decision.
        empirical_validation_loss: Its validation loss.
        history: Every point tried, with the fields `tau`, `gamma`, `validation_loss` and `descent`.
        scale: The penalty's scale for each coordinate of a sample, if it was tuned.
    """

    tau: Array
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


def _valleys(losses: np.ndarray) -> np.ndarray:
    """The sweep's lowest local minima, less those too shallow to hide a better point."""
    padded = np.pad(losses, 1, constant_values=np.inf)
    low = np.flatnonzero((losses < padded[:-2]) & (losses <= padded[2:]))
    edged = np.pad(losses, 1, mode="edge")
    rise = np.maximum(edged[low], edged[low + 2]) - losses[low]
    low = low[losses[low] - rise / 2 <= losses.min()]
    return low[np.argsort(losses[low])][:_VALLEYS]


def tune(
    model: Model,
    folds: int = 5,
    *,
    validation: ArrayLike | None = None,
    shuffle: bool = True,
    seed: int = 0,
    gamma: bool = False,
    scale: bool = False,
    optimizer: "optax.GradientTransformation | None" = None,
    metric: Metric | None = None,
    steps: int = 7,
    progress: bool | None = None,
    **settings: Any,
) -> Tuned:
    """Find the target with the least validation loss, and satisfice at it.

    Args:
        model: The model. Its sample weights go into the folds and into their scores.
        folds: The number of cross-validation folds, unless `validation` is given.
        validation: Held-out samples to score on, in place of folds.
        shuffle: `False` keeps time order: each fold validates on samples after its training ones.
        seed: For the shuffle.
        gamma: Also tune the Γ of a `Budgeted` penalty, between 1 and the samples' dimension.
        scale: Also tune the penalty's scale, one for each coordinate, from the best target found.
        optimizer: An optax optimiser for the logarithms of `τ - Z0`, Γ and the scales.
        metric: `metric(x, samples)`, a differentiable score to minimise; by default the mean loss.
        steps: The most gradient steps from each starting point.
        progress: Whether to show a bar; by default, on a terminal.
        **settings: `method`, `tol`, `max_iter` and `verbose`, as in `solve`.

    Returns:
        A `Tuned`.

    Raises:
        ValueError: If the model is traced, there are too few samples for the folds, or an argument
            does not suit the model.
        RuntimeError: If the empirical problem, or every target tried, is not solved.
    """
    checks.require_known(settings, ["method", "tol", "max_iter", "verbose"])
    call = solving.read(model, **settings)
    if checks.host(model)[0] is not np:
        raise ValueError("tune runs on the host, so it cannot be used under jit, vmap or grad.")
    if gamma and not isinstance(model.penalty, Budgeted):
        raise ValueError("gamma=True needs a model with a Budgeted penalty.")
    if scale:
        model = replace(model, penalty=replace(model.penalty, scale=model.scale()))
    parts = (
        by_rows(model, folds, shuffle, seed, solving.is_small(model, call))
        if validation is None
        else by_validation(model, validation)
    )
    options = {"gamma": gamma, "scale": scale, "optimizer": optimizer, "metric": metric}
    return on_folds(model, parts, steps, progress, settings, refit=validation is None, **options)


def on_folds(
    model: Model,
    parts: list[Fold],
    steps: int,
    progress: bool | None,
    settings: dict[str, Any],
    *,
    refit: bool = True,
    gamma: Any = False,
    scale: Any = False,
    optimizer: Any = None,
    metric: Any = None,
) -> Tuned:
    """`tune` on given folds. Without `refit`, the one fold trains on all of the samples already."""
    call, steps = solving.read(model, **settings), checks.as_count(steps, "steps", 0)
    score = scorer(metric)
    solving.expect(parts[0].training, call, _SOLVES)
    plain = list(workers.each(lambda fold: _anchor(fold.training, settings), parts))
    unit = _margin_unit(parts, plain)

    dimension, fixed = model.samples.shape[1], {}
    limits = {"margin": np.log(unit * np.array(_LIMITS)), "gamma": np.log([1, dimension])}
    if gamma and isinstance(model.penalty, Budgeted):
        fixed["gamma"] = np.log(np.clip(float(model.penalty.gamma), 1, dimension))

    def rule(first: float) -> BracketingSteps | OptaxSteps:
        return BracketingSteps(first) if optimizer is None else OptaxSteps(optimizer)

    visits = len(_SWEEP) + 4 * gamma + (_VALLEYS + scale * _SCALE_ROUNDS) * (steps + 1)
    with bar(visits, "tuning", progress) as shown:
        search = Search(parts, [float(found.value) for found in plain], call, score, shown)
        for origin in _sweep(search, unit, fixed, dimension):
            descend(search, origin, rule(_SPACING / 2), steps, limits)
        assert search.best is not None
        if scale:
            start = np.log(np.where(model.scale() > 0, model.scale(), 1.0))
            limits["scale"] = start + np.log(_SCALE_RANGE) * np.array([[-1], [1]])
            origin = {**search.best[0].position, "scale": start}
            descend(search, origin, rule(_SCALE_STEP), _SCALE_ROUNDS * steps, limits)
    best, answers = search.best
    require_solved(
        np.array([found.status for found in answers]), "Tuning failed: every target tried"
    )

    whole = _anchor(model, settings) if refit else plain[0]
    z0 = float(whole.value)
    found = answers[0]
    if refit:
        best, found = _on_all_samples(model, z0, search.trials, settings)
    tuned, margin = at_position(model, best.position), np.exp(best.position["margin"])
    history = History(
        z0 + np.exp([trial.position["margin"] for trial in search.trials]),
        np.exp([trial.position["gamma"] for trial in search.trials]) if gamma else None,
        np.array([trial.loss for trial in search.trials]),
        np.array([trial.descent for trial in search.trials]),
    )
    baseline = sum(score(fold, fit.x)[0] for fold, fit in zip(parts, plain, strict=True))
    return Tuned(
        checks.as_float(z0 + margin, "tau"),
        checks.as_float(np.exp(best.position["gamma"]), "gamma") if gamma else None,
        found.x,
        found.k,
        found.status,
        checks.as_float(best.loss, "validation_loss"),
        whole.value,
        whole.x,
        checks.as_float(baseline, "empirical_validation_loss"),
        history,
        checks.as_float(tuned.scale(), "scale") if scale else None,
    )


def _anchor(model: Model, settings: dict[str, Any]) -> Decision:
    """The empirical fit. Margins only start from its value, so an INACCURATE one serves."""
    found = solving.empirical(model, **settings)
    if int(found.status) != Status.INACCURATE:
        require_solved(found.status, "Tuning failed: the empirical problem")
    return found


def _on_all_samples(
    model: Model, z0: float, trials: list[Trial], settings: dict[str, Any]
) -> tuple[Trial, Decision]:
    """The best trial and its decision.

    That may run out of iterations, very near `Z0` or just short of where `k` reaches zero. Then the
    best trial that is well away from every failure is taken, the looser ones before the tighter.
    """
    finite = [trial for trial in trials if np.isfinite(trial.loss)]
    best = min(finite, key=lambda trial: trial.loss).position["margin"]
    failed: list[float] = []
    for trial in sorted(finite, key=lambda t: (t.position["margin"] < best, t.loss)):
        margin = trial.position["margin"]
        if all(abs(margin - other) > _APART for other in failed):
            posed, chosen = at_position(model, trial.position), trial
            found = solving.satisfice(posed, z0 + np.exp(margin), **settings)
            if int(found.status) not in (Status.INACCURATE, Status.MAX_ITER):
                break
            failed.append(margin)
    return chosen, found


def _sweep(search: Search, unit: float, fixed: Position, dimension: int) -> list[Position]:
    """Visit a coarse grid, and return the positions that are worth descending from."""
    losses = [search.visit({"margin": margin, **fixed}, 0) for margin in np.log(unit * _SWEEP)]
    origins = [search.trials[i].position for i in _valleys(np.array(losses))]
    if "gamma" in fixed and origins:
        for value in np.linspace(0, np.log(dimension), 4):
            search.visit({**origins[0], "gamma": value}, 0)
        origins[0] = min(search.trials, key=lambda trial: trial.loss).position
    return origins


def _centre(model: Model) -> Array:
    return jnp.asarray(model.decisions.centre(model.n_variables))[: model.n_x]


@stored
def _loss_at_centre(model: Model) -> Array:
    return model.losses(_centre(model)) @ model.weights()


def _margin_unit(folds: list[Fold], plain: list[Decision]) -> float:
    """The spread of the samples' losses; if they are all alike, the loss across the support."""
    spreads = []
    for fold, found in zip(folds, plain, strict=True):
        losses, weights = np.asarray(fold.training.losses(found.x)), fold.training.weights()
        spreads.append(np.sqrt(weights @ (losses - weights @ losses) ** 2))
    model, z0 = folds[0].training, float(np.mean([float(found.value) for found in plain]))
    if np.mean(spreads) > 1e-6 * max(abs(z0), 1e-3):
        gain = float(_loss_at_centre(model)) - z0
        return float(max(np.mean(spreads), _LEAST_UNIT * gain))
    corners = np.stack(model.support.bounds(model.samples.shape[1]))
    corners = np.where(np.isfinite(corners), corners, model.samples[:1])
    reach = np.max(np.abs(np.asarray(model.losses(_centre(model), corners)) - z0))
    return float(reach) / 10 if 0 < reach < np.inf else 1.0
