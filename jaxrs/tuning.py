"""Choosing the target by validation, with implicit gradients.

The tuner works on `log(τ - Z0)`, each fold with its own `Z0`. Validation loss is not convex in
that, so a coarse sweep comes first, and gradient steps then refine the sweep's best valleys.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxrs import checks
from jaxrs.conic import options
from jaxrs.conic.options import Options
from jaxrs.conic.results import Result
from jaxrs.conic.status import Status
from jaxrs.progress import bar
from jaxrs.records import replace
from jaxrs.satisficing import solving
from jaxrs.satisficing.assembly import Goal
from jaxrs.satisficing.model import Model
from jaxrs.satisficing.penalties import Budgeted

Metric = Callable[[Array, Array], Array]
Position = dict[str, Array]  # logarithms of the "margin" τ - Z0 and, if it is tuned, of "gamma"

# The sweep's margins, and the limits of the gradient steps, in standard deviations of the loss.
_SWEEP = np.geomspace(30, 1e-3, 16)
_LIMITS = (1e-5, 1e3)
_SPACING = float(np.log(_SWEEP[0] / _SWEEP[1]))
_VALLEYS = 2
_RESOLUTION = 5e-3  # a smaller step in the logarithms ends a descent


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


def split(
    samples: np.ndarray, folds: int, shuffle: bool, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Training and validation samples for each fold, all of one size so that they batch.

    In time order, each fold trains on a window and validates on the block right after it.
    """
    count, folds = len(samples), checks.as_count(folds, "folds", 2 if shuffle else 1)
    block = count // (folds if shuffle else 2 * folds)
    if block == 0:
        raise ValueError(f"{count} samples are too few for {folds} folds; lower folds.")
    if shuffle:
        order = np.random.default_rng(seed).permutation(count)
        rows = np.stack([np.roll(order, -(fold + 1) * block) for fold in range(folds)])
    else:
        rows = block * np.arange(folds)[:, None] + np.arange(count - (folds - 1) * block)
    return samples[rows[:, :-block]], samples[rows[:, -block:]]


class _Folds(NamedTuple):
    model: Model
    training: Array
    validation: Array
    z0: Array
    chosen: Options


def _with_gamma(model: Model, position: Position) -> Model:
    if "gamma" not in position:
        return model
    return replace(model, penalty=replace(model.penalty, gamma=jnp.exp(position["gamma"])))


def _score(metric: Metric | None, model: Model, x: Array, held_out: Array) -> Array:
    return jnp.mean(model.losses(x, held_out) if metric is None else metric(x, held_out))


@functools.partial(jax.jit, static_argnums=0)
def _baseline(metric: Metric | None, folds: _Folds) -> tuple[solving.Decision, Array, Array]:
    def one(training: Array, held_out: Array) -> tuple[solving.Decision, Array, Array]:
        model, zero = replace(folds.model, samples=training), jnp.zeros(())
        outcome = solving.run(Goal.EMPIRICAL, model, zero, None, None, folds.chosen)
        found = solving.finish(Goal.EMPIRICAL, model, zero, outcome, None)
        return found, _score(metric, model, found.x, held_out), jnp.std(model.losses(found.x))

    return jax.vmap(one)(folds.training, folds.validation)


def _posed(folds: _Folds, position: Position, training: Array, z0: Array) -> tuple[Model, Array]:
    model = replace(_with_gamma(folds.model, position), samples=training)
    return model, z0 + jnp.exp(position["margin"])


@jax.jit
def _run(folds: _Folds, position: Position, starts: Any) -> Any:
    def one(training: Array, z0: Array, start: Any) -> Any:
        model, tau = _posed(folds, position, training, z0)
        return solving.run(Goal.SATISFICE, model, tau, z0, start, folds.chosen)

    return jax.vmap(one)(folds.training, folds.z0, starts)


def _validate(metric: Metric | None, folds: _Folds, position: Position, outcomes: Any) -> Any:
    def one(training: Array, held_out: Array, z0: Array, outcome: Any) -> Any:
        model, tau = _posed(folds, position, training, z0)
        found = solving.finish(Goal.SATISFICE, model, tau, outcome, None)
        return _score(metric, model, found.x, held_out), found

    parts = (folds.training, folds.validation, folds.z0, outcomes)
    scores, found = jax.lax.map(lambda fold: one(*fold), parts)
    return jnp.mean(scores), found


_value = jax.jit(_validate, static_argnums=0)
_gradient = jax.jit(jax.grad(_validate, argnums=2, has_aux=True), static_argnums=0)


class _Trial(NamedTuple):
    position: Position
    loss: float
    descent: int


class _Search:
    """Evaluates positions, and remembers them."""

    def __init__(self, folds: _Folds, metric: Metric | None, shown: Any):
        self.folds, self.metric, self.shown = folds, metric, shown
        self.trials: list[_Trial] = []
        self.best: tuple[_Trial, solving.Decision] | None = None
        one = replace(folds.model, samples=folds.training[0])
        self.starts = jax.tree.map(
            lambda v: np.full((len(folds.z0), *v.shape), np.nan),
            solving.cold_start(Goal.SATISFICE, one, jnp.zeros(())),
        )

    def visit(self, position: Position, descent: int) -> tuple[float, Any]:
        """Solve every fold, starting from the last position visited."""
        position = {
            name: jnp.asarray(float(value), jnp.float64) for name, value in position.items()
        }
        chosen = options.refining(self.folds.chosen) if descent else self.folds.chosen
        outcomes = _run(self.folds._replace(chosen=chosen), position, self.starts)
        loss, found = _value(self.metric, self.folds, position, outcomes)
        self.starts = found._start
        solved = (np.asarray(found.status) == Status.SOLVED).all() and np.isfinite(loss)
        trial = _Trial(position, float(loss) if solved else np.inf, descent)
        self.trials.append(trial)
        if self.best is None or trial.loss < self.best[0].loss:
            self.best = trial, found
        self.shown.set_postfix(loss=f"{self.best[0].loss:.6g}", refresh=False)
        self.shown.update()
        return trial.loss, outcomes

    def descend(
        self,
        position: Position,
        optimizer: optax.GradientTransformation,
        steps: int,
        limits: dict[str, Any],
        number: int,
    ) -> None:
        optimizer, state = optax.with_extra_args_support(optimizer), optimizer.init(position)
        for step in range(steps + 1):
            loss, outcomes = self.visit(position, number)
            if step == steps or not np.isfinite(loss):
                return
            position = self.trials[-1].position
            gradient, _ = _gradient(self.metric, self.folds, position, outcomes)
            updates, state = optimizer.update(gradient, state, position, value=loss)
            moved: Any = optax.apply_updates(position, updates)
            moved = {name: np.clip(value, *limits[name]) for name, value in moved.items()}
            if not max(abs(moved[name] - position[name]) for name in moved) > 0:
                return
            position = moved


def _bracketing_steps(first: float) -> optax.GradientTransformation:
    """Steps against the gradient's sign, which grow until it turns and halve from then on.

    The size of the gradient is no guide here: it has the loss's units, and jumps at kinks.
    """

    def init(position: Any) -> Any:
        return {name: (0.0, first, False) for name in position}

    def update(gradient: Any, state: Any, position: Any = None) -> tuple[Any, Any]:
        updates, new = {}, {}
        for name, (before, size, bracketed) in state.items():
            sign = float(np.sign(gradient[name]))
            bracketed = bracketed or sign * before < 0
            size *= 0.5 if bracketed else 1.5 if before else 1.0
            updates[name] = -sign * size * (size >= _RESOLUTION)
            new[name] = sign, size, bracketed
        return updates, new

    return optax.GradientTransformation(init, update)


def _valleys(losses: np.ndarray) -> np.ndarray:
    padded = np.pad(losses, 1, constant_values=np.inf)
    low = np.flatnonzero((losses < padded[:-2]) & (losses <= padded[2:]))
    return low[np.argsort(losses[low])][:_VALLEYS]


def _solved(found: solving.Decision, what: str) -> None:
    for code in np.unique(found.status):
        if (status := Status(code)) != Status.SOLVED:
            raise RuntimeError(f"Tuning failed: {what} ended {status.name}. {status.advice}")


def tune(
    model: Model,
    folds: int = 5,
    *,
    validation: ArrayLike | None = None,
    shuffle: bool = True,
    seed: int = 0,
    gamma: bool = False,
    optimizer: optax.GradientTransformation | None = None,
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
    data = _Folds(model, jnp.asarray(training), jnp.asarray(held_out), jnp.zeros(0), chosen)
    plain, plain_scores, spreads = _baseline(metric, data)
    _solved(plain, "the empirical problem")
    unit = _margin_unit(model, float(np.mean(spreads)), float(np.mean(plain.value)))

    dimension = samples.shape[1]
    limits = {"margin": np.log(unit * np.array(_LIMITS)), "gamma": np.log([1, dimension])}
    fixed = {}
    if gamma and isinstance(model.penalty, Budgeted):
        fixed["gamma"] = np.log(np.clip(model.penalty.gamma, 1, dimension))
    with bar(len(_SWEEP) + 4 * gamma + _VALLEYS * (steps + 1), "tuning", progress) as shown:
        search = _Search(data._replace(z0=plain.value), metric, shown)
        losses = [search.visit({"margin": m, **fixed}, 0)[0] for m in np.log(unit * _SWEEP)]
        origins = [search.trials[i].position for i in _valleys(np.array(losses))]
        if gamma and origins:
            for value in np.linspace(0, np.log(dimension), 4):
                search.visit({**origins[0], "gamma": value}, 0)
            origins[0] = min(search.trials, key=lambda trial: trial.loss).position
        for number, origin in enumerate(origins, 1):
            search.descend(
                origin, optimizer or _bracketing_steps(_SPACING / 2), steps, limits, number
            )
    assert search.best is not None
    best, found = search.best
    _solved(found, "every target tried")

    if validation is None:
        plain = solving.empirical(model, **settings)
        tau = plain.value + jnp.exp(best.position["margin"])
        found = solving.satisfice(_with_gamma(model, best.position), tau, **settings)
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
