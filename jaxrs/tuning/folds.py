"""Cross-validation folds, solved and scored as one batch."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs import checks
from jaxrs.conic.options import Options
from jaxrs.records import replace
from jaxrs.satisficing import stages
from jaxrs.satisficing.assembly import Goal
from jaxrs.satisficing.model import Model

Metric = Callable[[Array, Array], Array]
Position = dict[str, Array]  # logarithms of the "margin" τ - Z0 and, if it is tuned, of "gamma"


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


class Folds(NamedTuple):
    model: Model
    training: Array
    validation: Array
    z0: Array
    chosen: Options


def with_gamma(model: Model, position: Position) -> Model:
    if "gamma" not in position:
        return model
    return replace(model, penalty=replace(model.penalty, gamma=jnp.exp(position["gamma"])))


def _score(metric: Metric | None, model: Model, x: Array, held_out: Array) -> Array:
    return jnp.mean(model.losses(x, held_out) if metric is None else metric(x, held_out))


@functools.partial(jax.jit, static_argnums=0)
def baseline(metric: Metric | None, folds: Folds) -> tuple[stages.Decision, Array, Array]:
    def one(training: Array, held_out: Array) -> tuple[stages.Decision, Array, Array]:
        model = replace(folds.model, samples=training)
        found = stages.decide(Goal.EMPIRICAL, model, jnp.zeros(()), folds.chosen)
        return found, _score(metric, model, found.x, held_out), jnp.std(model.losses(found.x))

    # These solves are brief and run once, so a loop saves more in compilation than it costs.
    return jax.lax.map(lambda fold: one(*fold), (folds.training, folds.validation))


def _posed(folds: Folds, position: Position, training: Array, z0: Array) -> tuple[Model, Array]:
    model = replace(with_gamma(folds.model, position), samples=training)
    return model, z0 + jnp.exp(position["margin"])


@jax.jit
def run(folds: Folds, position: Position, starts: Any) -> Any:
    def one(training: Array, z0: Array, start: Any) -> Any:
        model, tau = _posed(folds, position, training, z0)
        return stages.run(Goal.SATISFICE, model, tau, z0, start, folds.chosen)

    return jax.vmap(one)(folds.training, folds.z0, starts)


def _validate(metric: Metric | None, folds: Folds, position: Position, outcomes: Any) -> Any:
    def one(training: Array, held_out: Array, z0: Array, outcome: Any) -> Any:
        model, tau = _posed(folds, position, training, z0)
        found = stages.finish(Goal.SATISFICE, model, tau, outcome, None)
        return _score(metric, model, found.x, held_out), found

    parts = (folds.training, folds.validation, folds.z0, outcomes)
    scores, found = jax.lax.map(lambda fold: one(*fold), parts)
    return jnp.mean(scores), found


value = jax.jit(_validate, static_argnums=0)
gradient = jax.jit(jax.grad(_validate, argnums=2, has_aux=True), static_argnums=0)
