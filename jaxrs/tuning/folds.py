"""Cross-validation folds. They differ by data alone, so one executable solves them all."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxrs.runtime import checks


class Rows(NamedTuple):
    """For each fold, some samples and the share of each one's weight that it takes."""

    places: Int[np.ndarray, "folds count"]
    shares: Float[np.ndarray, "folds count"]


class Folds(NamedTuple):
    training: Rows
    held_out: Rows


def _rows(shares: Float[np.ndarray, "folds samples"], count: int | None = None) -> Rows:
    """A fold with fewer samples than the others repeats its own, and the copies divide their share."""
    count = count or np.count_nonzero(shares, axis=1).max()
    places = np.stack([np.resize(np.flatnonzero(fold), count) for fold in shares])
    copies = np.stack([np.bincount(fold)[fold] for fold in places])
    return Rows(places, np.take_along_axis(shares, places, 1) / copies)


def of(training: np.ndarray, held_out: np.ndarray, count: int | None = None) -> Folds:
    """From each fold's shares of every sample's weight. `count` is the size to train at."""
    if not (training.any(axis=1) & held_out.any(axis=1)).all():
        raise ValueError("Every fold needs samples with weight, both to train and to validate on.")
    return Folds(_rows(training, count), _rows(held_out))


def split(
    counted: np.ndarray, folds: int, shuffle: bool, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Which of the counted samples each fold trains on, and which it validates on.

    In time order, each fold trains on a window and validates on the block right after it.
    """
    samples, folds = np.flatnonzero(counted), checks.as_count(folds, "folds", 2 if shuffle else 1)
    count = len(samples)
    block = count // (folds if shuffle else 2 * folds)
    if block == 0:
        raise ValueError(f"{count} samples are too few for {folds} folds; lower folds.")
    if shuffle:
        order = np.random.default_rng(seed).permutation(count)
        rows = np.stack([np.roll(order, -(fold + 1) * block) for fold in range(folds)])
    else:
        rows = block * np.arange(folds)[:, None] + np.arange(count - (folds - 1) * block)
    training, held_out = np.zeros((2, folds, counted.size))
    np.put_along_axis(training, samples[rows[:, :-block]], 1.0, 1)
    np.put_along_axis(held_out, samples[rows[:, -block:]], 1.0, 1)
    return training, held_out
