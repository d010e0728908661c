"""Cross-validation folds. They differ by data alone, so one executable solves them all."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxrs.runtime import checks
from jaxrs_kernels import loops


class Rows(NamedTuple):
    """For each fold, some samples and the share of each one's weight that it takes."""

    places: Int[np.ndarray | Array, "folds count"]
    shares: Float[np.ndarray | Array, "folds count"]


class Folds(NamedTuple):
    training: Rows
    held_out: Rows


def _rows(shares: Any, count: int | None) -> Rows:
    """A fold with fewer samples than `count` repeats its own, and the copies divide their share."""
    xp, shares = checks.host(shares)
    own = xp.count_nonzero(shares, axis=1)[:, None]
    count = count or int(own.max())
    turns = np.arange(count)[None] % xp.maximum(own, 1)
    places = xp.take_along_axis(xp.argsort(shares == 0, axis=1, stable=True), turns, 1)
    copies = -((turns - count) // xp.maximum(own, 1))
    return Rows(places, xp.take_along_axis(shares, places, 1) / copies)


def of(training: Any, held_out: Any, count: int | None = None, held: int | None = None) -> Folds:
    """From each fold's shares of every sample's weight.

    `count` and `held` are the sizes to train and to validate at, which traced shares need.
    """
    checks.require(
        training.any(axis=1) & held_out.any(axis=1),
        "Every fold needs samples with weight, both to train and to validate on.",
    )
    return Folds(_rows(training, count), _rows(held_out, held))


def _shuffled(count: Any, most: int, seed: int) -> Any:
    """NumPy's permutation of `count`, and then the other numbers below `most`.

    For a traced count, the same swaps are made here: Fisher and Yates's, by masked rejection.
    """
    random = np.random.default_rng(seed)
    if not isinstance(count, jax.core.Tracer):
        return np.append(random.permutation(int(count)), np.arange(count, most))

    def swap(state: tuple[Array, Array], draw: Array) -> tuple[Any, None]:
        order, last = state
        other = draw & ((1 << (32 - jax.lax.clz(last))) - 1)
        taken = (other <= last) & (last > 0)
        pair = jnp.stack([last, jnp.where(taken, other, last)])
        return (order.at[pair].set(order[pair[::-1]]), last - taken), None

    # Over half of all draws are taken.
    draws = random.integers(2**32, size=3 * most + 200, dtype=np.uint32).view(np.int32)
    start = jnp.arange(most), jnp.maximum(jnp.asarray(count, np.int32) - 1, 0)
    return loops.scan(swap, start, draws)[0][0]


def _sizes(count: Any, folds: int, shuffle: bool) -> tuple[Any, Any]:
    """How many samples each fold trains on, and how many it validates on."""
    block = count // (folds if shuffle else 2 * folds)
    return count - (1 if shuffle else folds) * block, block


def largest(count: int, folds: int, shuffle: bool) -> tuple[int, int]:
    """The most of each, for any number of counted samples up to `count`."""
    kept, block = _sizes(np.arange(count + 1), folds, shuffle)
    return int(kept.max()), int(block.max())


def split(counted: Any, folds: int, shuffle: bool, seed: int) -> tuple[Any, Any]:
    """Which of the counted samples each fold trains on, and which it validates on.

    In time order, each fold trains on a window and validates on the block right after it.
    """
    xp, counted = checks.host(counted)
    folds, count = checks.as_count(folds, "folds", 2 if shuffle else 1), counted.sum()
    most = int(count) if xp is np else counted.size
    if _sizes(most, folds, shuffle)[1] == 0:
        raise ValueError(f"{most} samples are too few for {folds} folds; lower folds.")
    kept, block = _sizes(count, folds, shuffle)
    turn = xp.maximum(xp.cumsum(counted) - 1, 0)
    turn = xp.argsort(_shuffled(count, most, seed))[turn] if shuffle else turn
    # Each sample's place, counted from the start of the fold's own block, or of its window.
    place, first = turn[None] - block * np.arange(folds)[:, None], 0 if shuffle else kept
    held_out = (place >= first) & (place < first + block)
    training = ~held_out if shuffle else (place >= 0) & (place < kept)
    return 1.0 * (training & counted[None]), 1.0 * (held_out & counted[None])
