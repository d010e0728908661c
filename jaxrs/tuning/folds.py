"""Cross-validation folds. They differ by data alone, so one executable solves them all."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.runtime import checks
from jaxrs.runtime.compiled import stored
from jaxrs.runtime.records import replace
from jaxrs.satisficing.lowering.padding import bucket
from jaxrs.satisficing.model import Model

Metric = Callable[[Array, Array], Array]
# Logarithms of the "margin" τ - Z0 and, where they are tuned, of "gamma" and of each "scale".
Position = dict[str, Any]


def split(
    samples: np.ndarray, folds: int, shuffle: bool, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Training and validation samples for each fold, all of one size.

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


class Fold(NamedTuple):
    training: Model
    held_out: Model
    share: float  # of the validation loss


Scorer = Callable[[Fold, Array], tuple[float, np.ndarray]]


def by_rows(model: Model, folds: int, shuffle: bool, seed: int, small: bool) -> list[Fold]:
    weights = np.asarray(model.weights())
    training, held_out = split(np.flatnonzero(weights > 0), folds, shuffle, seed)
    # A small model's folds take the size of the whole, whose executable then serves them too.
    size = bucket(len(weights) if small else training.shape[1])
    shares = weights[held_out].sum(axis=1) / weights[held_out].sum()
    return [
        Fold(model.on_rows(kept, size), model.on_rows(left, len(left)), share)
        for kept, left, share in zip(training, held_out, shares, strict=True)
    ]


def by_copies(model: Model, counts: np.ndarray, folds: int, seed: int) -> list[Fold]:
    """Folds for distinct rows that stand for so many observations each, which need not be whole.

    A row's observations are dealt to the folds in turn, as the rows of a table with repeats would be.
    """
    order = np.random.default_rng(seed).permutation(len(counts))
    copies = np.maximum(np.round(counts), 1)
    first = np.empty_like(copies)
    first[order] = np.cumsum(copies[order]) - copies[order]
    dealt = (copies - (np.arange(folds)[:, None] - first) % folds + folds - 1) // folds
    held = counts * dealt / copies

    def weighed(weights: np.ndarray) -> Model:
        return replace(model, sample_weight=weights / weights.sum())

    def fold(part: np.ndarray) -> Fold:
        kept = weighed(counts - part).on_rows(np.flatnonzero(counts - part), size)
        return Fold(kept, weighed(part), part.sum() / counts.sum())

    size = bucket(len(counts))
    return [fold(part) for part in held]


def by_validation(model: Model, validation: Any) -> list[Fold]:
    weights = np.asarray(model.weights())
    training = model.on_rows(np.flatnonzero(weights > 0), bucket(len(weights)))
    return [Fold(training, model.with_samples(validation, "validation"), 1.0)]


def values_at(model: Model, position: Position) -> Position:
    """The numbers that a position holds the logarithms of. A scale of zero stays zero."""
    values = {name: np.asarray(np.exp(value)) for name, value in position.items()}
    if "scale" in values:
        values["scale"] = values["scale"] * (model.scale() > 0)
    return values


def with_fields(model: Model, values: Position) -> Model:
    fields = {name: value for name, value in values.items() if name != "margin"}
    return replace(model, penalty=replace(model.penalty, **fields))


def at_position(model: Model, position: Position) -> Model:
    """The model with the penalty that a position stands for."""
    return with_fields(model, values_at(model, position))


def _mean(scores: Array, model: Model) -> Array:
    """Weighted, if there is one score for each sample."""
    each = jnp.shape(scores) == model.samples.shape[:1]
    return jnp.asarray(model.weights()) @ scores if each else jnp.mean(scores)


@stored
def _mean_loss(held_out: Model, x: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(lambda x: _mean(held_out.losses(x), held_out))(x)


def scorer(metric: Metric | None) -> Scorer:
    """From a fold and a decision to the fold's part of the validation loss, and its gradient in `x`.

    The metric is traced anew for each scorer, so it sees what it reads now.
    """

    def mean_metric(held_out: Model, x: Array) -> tuple[Array, Array]:
        assert metric is not None
        return jax.value_and_grad(lambda x: _mean(metric(x, held_out.samples), held_out))(x)

    mean = _mean_loss if metric is None else jax.jit(mean_metric)

    def score(fold: Fold, x: Array) -> tuple[float, np.ndarray]:
        value, slope = mean(fold.held_out, x)
        return fold.share * float(value), fold.share * np.asarray(slope)

    return score
