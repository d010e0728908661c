"""Choosing the target by validation, with implicit gradients.

The tuner works on `log(τ - Z0)`, each fold with its own `Z0`. Validation loss is not convex in
that, so a coarse sweep comes first, and gradient steps then refine the sweep's best valleys.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrs import checks
from jaxrs.conic import options
from jaxrs.conic.results import Result
from jaxrs.conic.status import require_solved
from jaxrs.progress import bar
from jaxrs.satisficing import solving
from jaxrs.satisficing.model import Model
from jaxrs.satisficing.penalties import Budgeted
from jaxrs.tuning.folds import Folds, Metric, baseline, split, with_gamma
from jaxrs.tuning.search import Search, bracketing_steps

if TYPE_CHECKING:
    import optax

# The sweep's margins, and the limits of the gradient steps, in standard deviations of the loss.
_SWEEP = np.geomspace(30, 1e-3, 16)
_LIMITS = (1e-5, 1e3)
_SPACING = float(np.log(_SWEEP[0] / _SWEEP[1]))
_VALLEYS = 2


class History(NamedTuple):
    """Every point tried, in order. A point where some fold failed has an infinite loss."""

    tau: np.ndarray
    gamma: np.ndarray | None
    validation_loss: np.ndarray
    descent: np.ndarray  # 0 for the sweep, then the number of the descent


class Tuned(Result):
    """The best target seen, and the decision for it on all of the model's samples."""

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
    optimizer: "optax.GradientTransformation | None" = None,
    metric: Metric | None = None,
    steps: int = 7,
    progress: bool | None = None,
    **settings: Any,
) -> Tuned:
    """Find the target with the least validation loss, and satisfice at it.

    Args:
        folds: The number of cross-validation folds, unless `validation` is given.
        validation: Held-out samples to score on, in place of folds.
        shuffle: `False` keeps time order: each fold validates on samples after its training ones.
        gamma: Also tune the Γ of a `Budgeted` penalty, between 1 and the samples' dimension.
        optimizer: An optax optimiser for the logarithms of `τ - Z0` and Γ.
        metric: `metric(x, samples)`, a differentiable score to minimise; by default the mean loss.
        steps: The most gradient steps from each starting point.
        progress: Whether to show a bar; by default, on a terminal.
        settings: `method`, `tol`, `max_iter` and `verbose`, as in `solve`.
    """
    samples, steps = checks.concrete(model.samples), checks.as_count(steps, "steps", 0)
    if samples is None:
        raise ValueError("tune runs on the host, so it cannot be used under jit, vmap or grad.")
    if gamma and not isinstance(model.penalty, Budgeted):
        raise ValueError("gamma=True needs a model with a Budgeted penalty.")
    chosen = options.choose("admm", **settings)
    model.evaluation._require_castable()
    if validation is None:
        training, held_out = split(samples, folds, shuffle, seed)
    else:
        training = samples[None]
        held_out = np.asarray(model._with_samples(validation, "validation").samples)[None]
    data = Folds(model, jnp.asarray(training), jnp.asarray(held_out), jnp.zeros(0), chosen)
    plain, plain_scores, spreads = baseline(metric, data)
    require_solved(plain.status, "Tuning failed: the empirical problem")
    unit = _margin_unit(model, float(np.mean(spreads)), float(np.mean(plain.value)))

    dimension = samples.shape[1]
    limits = {"margin": np.log(unit * np.array(_LIMITS)), "gamma": np.log([1, dimension])}
    fixed = {}
    if gamma and isinstance(model.penalty, Budgeted):
        fixed["gamma"] = np.log(np.clip(model.penalty.gamma, 1, dimension))
    with bar(len(_SWEEP) + 4 * gamma + _VALLEYS * (steps + 1), "tuning", progress) as shown:
        search = Search(data._replace(z0=plain.value), metric, shown)
        losses = [search.visit({"margin": m, **fixed}, 0)[0] for m in np.log(unit * _SWEEP)]
        origins = [search.trials[i].position for i in _valleys(np.array(losses))]
        if gamma and origins:
            for value in np.linspace(0, np.log(dimension), 4):
                search.visit({**origins[0], "gamma": value}, 0)
            origins[0] = min(search.trials, key=lambda trial: trial.loss).position
        for number, origin in enumerate(origins, 1):
            search.descend(
                origin, optimizer or bracketing_steps(_SPACING / 2), steps, limits, number
            )
    assert search.best is not None
    best, found = search.best
    require_solved(found.status, "Tuning failed: every target tried")

    if validation is None:
        plain = solving.empirical(model, **settings)
        tau = plain.value + jnp.exp(best.position["margin"])
        found = solving.satisfice(with_gamma(model, best.position), tau, **settings)
    else:
        plain, found = jax.tree.map(lambda field: field[0], (plain, found))
    tried = {name: np.exp([t.position[name] for t in search.trials]) for name in best.position}
    history = History(
        float(plain.value) + tried["margin"],
        tried.get("gamma"),
        np.array([trial.loss for trial in search.trials]),
        np.array([trial.descent for trial in search.trials]),
    )
    return Tuned(
        plain.value + jnp.exp(best.position["margin"]),
        jnp.exp(best.position["gamma"]) if gamma else None,
        found.x,
        found.k,
        found.status,
        jnp.asarray(best.loss),
        plain.value,
        plain.x,
        jnp.mean(plain_scores),
        history,
    )


def _margin_unit(model: Model, spread: float, z0: float) -> float:
    """The spread of the samples' losses; if they are all alike, the loss across the support."""
    if spread > 1e-6 * max(abs(z0), 1e-3):
        return spread
    corners = jnp.stack(model.support._bounds(model.samples.shape[1]))
    corners = jnp.where(jnp.isfinite(corners), corners, model.samples[:1])
    reach = float(jnp.max(jnp.abs(model.losses(model.decisions._centre(model.n_x), corners) - z0)))
    return reach / 10 if 0 < reach < np.inf else 1.0
