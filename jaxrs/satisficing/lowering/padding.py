"""Padding an instance to sizes that others share, so that one executable serves them all.

Nothing that is added changes an answer. Spare samples are copies that share their original's weight.
A spare coordinate has no slope and a scale of zero. A spare decision lies in `[-1, 1]` and enters
nothing. Spare rows read `0 <= 1` or `0 = 0`, a spare piece repeats a real one, and a spare part is zero.
Every norm becomes a budgeted one, and a built-in loss a number.
"""

import functools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrs import losses
from jaxrs.conic.cones.specs import Nonneg, Zero
from jaxrs.runtime import checks
from jaxrs.runtime.records import replace
from jaxrs.satisficing.biaffine import Biaffine
from jaxrs.satisficing.lowering import records
from jaxrs.satisficing.lowering.instance import Instance
from jaxrs.satisficing.question import Adversary

# Samples and coordinates, and then each tier's choices of decisions, equalities and inequalities.
_TIERS = {(24, 4): ((4, 2, 12), (16, 4, 64)), (128, 16): ((16, 4, 64), (48, 8, 192))}
_PIECES = (4, 16)
_MOST_SLOPES = 64  # of a padded sum of maxima, each of which costs two shared variables
_BUCKETS_AN_OCTAVE = 8
# Iterations times padded entries that take about as long as a compilation: 6,000 iterations of the
# larger tier. An instance that has used them up gets an executable of its own shape.
_COMPILATION = 6000 * 128 * 16


class Sizes(NamedTuple):
    """What an instance is padded to. With no `coordinates`, only its samples are."""

    samples: int
    coordinates: int | None = None
    decisions: tuple[int, ...] = ()  # variables, equalities and inequalities
    pieces: tuple[int, ...] = ()  # for a sum of maxima, also the parts and their width


def bucket(count: int) -> int:
    """The number of samples that a plain call's own executable is compiled for."""
    if count < _BUCKETS_AN_OCTAVE:
        return count
    step = max(2 ** (count.bit_length() - 1) // _BUCKETS_AN_OCTAVE, _BUCKETS_AN_OCTAVE)
    return -(-count // step) * step


def _rows_of(kind: type, cones: Sequence[Any]) -> np.ndarray:
    flags = np.array([isinstance(cone, kind) for cone in cones], bool)
    return np.repeat(flags, np.array([cone.rows for cone in cones], int))


def _first_to_hold(needed: Sequence[int], choices: Any) -> Any:
    return next((each for each in choices if all(np.less_equal(needed, each))), None)


def _piece_sizes(evaluation: Any, n_z: int) -> tuple[int, ...] | None:
    """`None` for an evaluation that is not padded."""
    if isinstance(evaluation, records.SumOfMaxima):
        needed = len(evaluation.tensor), *evaluation.coordinates.shape[:2]
        choices = [(q, *shape) for q in _PIECES for shape in ((1, n_z), (n_z, 1), (n_z, n_z))]
        return _first_to_hold(needed, [each for each in choices if np.prod(each) <= _MOST_SLOPES])
    if isinstance(evaluation, records.Maximum):
        return _first_to_hold([evaluation.pieces.outputs], [_PIECES[:1]])
    if isinstance(evaluation, records.ScalarLoss | records.CastLoss):
        outputs = evaluation.argument.outputs
        if outputs > 1 and isinstance(evaluation, records.ScalarLoss):
            return _first_to_hold([outputs], [(q,) for q in _PIECES])
        return (1,) if outputs == 1 else None
    return None


def shared_sizes(instance: Instance) -> Sizes | None:
    """The sizes that it shares with other small instances, if there are any.

    A step is cubic in the coordinates unless they separate, and then padding would cost too much.
    """
    separate = instance.support.is_box and not isinstance(instance.penalty, records.DualBall)
    if isinstance(instance.evaluation, records.Maximum):
        separate &= isinstance(instance.penalty, records.Norm)
    if not separate or instance.question.adversary is not Adversary.PRICED:
        return None
    cones = instance.decisions.rows.cones
    n_x = instance.n_x
    equalities, inequalities = (_rows_of(kind, cones).sum() for kind in (Zero, Nonneg))
    for (samples, n_z), choices in _TIERS.items():
        fitting = (c for c in choices if inequalities + 2 * (c[0] - n_x) <= c[2])
        decisions = _first_to_hold((n_x, equalities, 0), fitting)
        pieces = _piece_sizes(instance.evaluation, n_z)
        if decisions and pieces and _first_to_hold(instance.points.shape, [(samples, n_z)]):
            return Sizes(samples, n_z, decisions, pieces)
    return None


@functools.lru_cache(maxsize=1024)
def _tally(structure: Hashable) -> list[int]:
    return [0]


def spend(instance: Instance, sizes: Sizes, iterations: int) -> bool:
    """Count iterations at shared sizes, and say whether its own executable would have paid by now."""
    # Of the rest, only the samples' own arrays depend on their count.
    leaves, structure = jax.tree.flatten(instance[2:3] + instance[4:])
    tally = _tally((bucket(len(instance.points)), structure, tuple(map(np.shape, leaves))))
    tally[0] += iterations * sizes.samples * (sizes.coordinates or 0)
    return tally[0] >= _COMPILATION


def extended(array: Any, size: int, value: float = 0.0, axis: int = -1, before: int = 0) -> Any:
    """With constant entries along an axis up to a size, put in ahead of the last so many."""
    xp, array = checks.host(array)
    shape, end = list(array.shape), array.shape[axis] - before
    if shape[axis] == size:
        return array
    shape[axis] = size - shape[axis]
    head, tail = xp.split(array, [end], axis)
    return xp.concatenate([head, np.full(shape, value, array.dtype), tail], axis)


def _repeated(array: Any, size: int, axis: int = 0) -> Any:
    xp, array = checks.host(array)
    return xp.take(array, np.arange(size) % array.shape[axis], axis)


def _decisions(given: records.Decisions, sizes: tuple[int, ...], compact: bool) -> Any:
    (n, equalities, inequalities), (A, b, cones) = sizes, given.rows
    equal, below = _rows_of(Zero, cones), _rows_of(Nonneg, cones)
    spare = np.kron([[1.0], [-1.0]], np.eye(n)[A.shape[1] :])
    xp, A, b = checks.host(extended(A, n), b)
    padded_A = xp.vstack([extended(A[equal], equalities, axis=0), A[below], spare])
    A = xp.vstack([extended(padded_A, equalities + inequalities, axis=0), A[~equal & ~below]])

    def by_row(v: Any, on_equal: float, on_below: float) -> Any:
        linear = (
            extended(v[equal], equalities, on_equal),
            extended(v[below], inequalities, on_below),
        )
        return checks.host(v)[0].concatenate([*linear, v[~equal & ~below]])

    b, known = by_row(b, 0.0, 1.0), np.full(b.size, np.inf) if given.sizes is None else given.sizes
    curved = [cone for cone in cones if not isinstance(cone, Zero | Nonneg)]
    rows = records.Constraints(A, b, [Zero(equalities), Nonneg(inequalities), *curved])
    bounds = extended(given.bounds[0], n, -1.0), extended(given.bounds[1], n, 1.0)
    centre, row_sizes = extended(given.centre, n), by_row(known, np.inf, np.inf)
    return records.Decisions(rows, bounds, centre, given.centred, compact, row_sizes)


def ridge(given: records.Ridge, n_x: int) -> records.Ridge:
    gram = extended(extended(given.gram, n_x + 1, before=1), n_x + 1, axis=0, before=1)
    return records.Ridge(gram, extended(given.lengths, n_x + 1, before=1), given.floor)


def _evaluation(given: Any, n_x: int, n_z: int, pieces: tuple[int, ...]) -> Any:
    def widened(tensor: Any) -> Any:
        tensor = extended(extended(tensor, n_z + 1, before=1), n_x + 1, axis=-2, before=1)
        return _repeated(tensor, pieces[0])

    if isinstance(given, records.SumOfMaxima):
        picks = extended(extended(given.coordinates, n_z), pieces[2], axis=1)
        tensor = extended(widened(given.tensor), pieces[1], axis=1)
        return records.SumOfMaxima(tensor, extended(picks, pieces[1], axis=0))
    if isinstance(given, records.Maximum):
        return records.Maximum(Biaffine(widened(given.pieces.tensor)))
    # Only the tight rule's answer depends on knowing that the loss increases.
    tight = isinstance(given, records.CastLoss) and given.rule.tight
    loss = losses.numbered(given.loss, tight and given.loss.increasing)
    given = replace(given, loss=loss, argument=Biaffine(widened(given.argument.tensor)))
    if tight and given.rule.directions is not None:
        return replace(given, rule=records.Rule("tight", extended(given.rule.directions, n_z, 1.0)))
    return given


def padded(instance: Instance, sizes: Sizes) -> Instance:
    """The same problem at these sizes. Its first samples, coordinates and decisions are the real ones."""
    count, n_z = len(instance.points), sizes.coordinates
    if sizes.samples != count:
        copies = np.bincount(np.arange(sizes.samples) % count)
        instance = instance._replace(
            points=_repeated(instance.points, sizes.samples),
            weights=_repeated(checks.host(instance.weights)[1] / copies, sizes.samples),
            rooms=_repeated(instance.rooms, sizes.samples, 1),
        )
    if n_z is None:
        return instance
    penalty, support, evaluation = instance.penalty, instance.support, instance.evaluation
    # The affine rules have a shorter solve for compact decisions of a cast loss, and keep it.
    compact = instance.decisions.compact and isinstance(evaluation, records.CastLoss)
    return instance._replace(
        ridge=ridge(instance.ridge, sizes.decisions[0]),
        points=extended(instance.points, n_z),
        scale=extended(instance.scale, n_z),
        rooms=extended(instance.rooms, n_z),
        decisions=_decisions(instance.decisions, sizes.decisions, compact),
        support=replace(support, bounds=tuple(extended(end, n_z) for end in support.bounds)),
        penalty=records.Norm(penalty.budget, "budgeted")
        if isinstance(penalty, records.Norm)
        else records.Euclidean(penalty.power, True),
        evaluation=_evaluation(evaluation, sizes.decisions[0], n_z, sizes.pieces),
    )
