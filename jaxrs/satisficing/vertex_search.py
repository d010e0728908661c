"""The exact fragility of a decision with a linear second stage, under `L1` on a box. It runs on the host.

The cost is the largest of the affine pieces `ρ·rhs`, one for each vertex `ρ` of the prices. A piece's
worst case takes each coordinate to a side or leaves it, so a pool of pieces gives a lower bound on `k` in
closed form. The pool grows by the prices at its own worst scenarios. Then a mixed-integer program for
each sample finds a scenario that beats the pool, or proves that there is none. Its tolerances cannot
resolve ordinary costs beside a penalty cost, so such a stage has every vertex solved, or gets bounds.
"""

import itertools
import math
import time
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrs.conic.cones.layout import Layout
from jaxrs.conic.cones.specs import Nonneg, Zero
from jaxrs.satisficing import optima, second_stage
from jaxrs.satisficing.lowering.instance import Instance
from jaxrs.satisficing.recourse import Recourse

MOST_COORDINATES = 16  # for the mixed-integer programs
SECONDS = 60.0  # for all of them together
_MOST_VERTICES = 4096  # of all the samples, for each to have a linear program
_STIFF = 1e3  # times the slopes that matter: beside a steeper piece those programs prove nothing
_ACCURACY = 1e-7  # of those programs, beside the sizes of their terms
_ROUNDING = 1e-13  # of a loss's terms
# A solver's decision meets its target only to its tolerance: this share of the losses, and no more than
# the second share of how much they vary.
_TARGET_SLACK, _CENTRED_SLACK = 1e-6, 1e-3
# It meets its capacities likewise. Each share of what is forgiven is tried only if the last does not do.
_SHARES = 0.0, 1e-3, 1e-2, 1e-1, 1.0
_OBJECTIVE_SIZE = 1e3  # HiGHS has an absolute gap of 1e-6


class _NoSecondStageError(Exception):
    """Some outcome in the support has none."""


class _UnfinishedError(Exception):
    """HiGHS gave no answer to a program."""


class Found(NamedTuple):
    k: float  # infinite if none suffices
    points: Float[np.ndarray, "samples n_z"]
    exact: bool  # else `k` is a lower bound
    rounds: int


class _Search:
    """Pieces are rows of coefficients on `(z, 1)`, in an array of shape `(pieces, parts, n_z + 1)`."""

    def __init__(self, instance: Instance):
        self.points, self.weights, self.scale, rooms = map(np.asarray, instance[:4])
        self.endless, self.rooms = np.isinf(rooms).any(axis=1), np.where(np.isinf(rooms), 0, rooms)
        self.tau = float(instance.question.parameter)

    def gentlest(self, pieces: np.ndarray) -> float:
        """The least slope of any piece that has one, in its steepest coordinate."""
        slopes = np.abs(pieces[..., :-1] * self.scale).max(axis=-1)
        return float(slopes[slopes > 0].min()) if slopes.any() else 0.0

    def worst(self, pieces: np.ndarray, k: float) -> tuple[np.ndarray, np.ndarray]:
        """Each sample's worst loss at this price, and its moves in `ξ`."""
        slopes = np.stack([pieces[..., :-1], -pieces[..., :-1]]) * self.scale
        values = pieces[..., :-1] @ self.points.T + pieces[..., -1:]
        gains = np.tensordot(np.maximum(slopes - k, 0), self.rooms, ((0, 3), (0, 2)))
        best = np.argmax(values + gains, axis=0), np.arange(pieces.shape[1])[:, None]
        taken = (slopes[:, *best] > k).any(axis=1) * self.rooms
        penalised = (values + gains)[*best, np.arange(len(self.points))].sum(0)
        return penalised + k * taken.sum((0, 2)), taken[0] - taken[1]

    def fragility(self, pieces: np.ndarray) -> tuple[float, np.ndarray]:
        """Dinkelbach's iteration, which ends on the moves whose ratio is `k`."""
        nominal = np.max(pieces[..., :-1] @ self.points.T + pieces[..., -1:], axis=0).sum(axis=0)
        mean, size = self.weights @ nominal, self.weights @ np.abs(nominal)
        varies = self.weights @ np.abs(nominal - mean) + self.gentlest(pieces) * self.rooms.max()
        if mean > self.tau + np.clip(
            _CENTRED_SLACK * varies, _ROUNDING * size, _TARGET_SLACK * size
        ):
            return np.inf, np.full_like(self.points, np.nan)
        tau, slopes = max(self.tau, mean), pieces[..., :-1] * self.scale
        k = max(
            np.max(slopes, where=self.endless[0], initial=0),
            np.max(-slopes, where=self.endless[1], initial=0),
        )
        kept = self.worst(pieces, k)[1]
        while True:
            losses, moves = self.worst(pieces, k)
            distance = self.weights @ np.abs(moves).sum(axis=1)
            if not distance or (ratio := (self.weights @ losses - tau) / distance) <= k:
                return k, kept
            k, kept = ratio, moves

    def found(self, pieces: np.ndarray, exact: bool, rounds: int) -> Found:
        k, moves = self.fragility(pieces)
        return Found(k, self.points + moves * self.scale, exact or k == np.inf, rounds)


class _Prices(_Search):
    """For `min {d·y : By >= rhs (z, 1)}` plus `first (z, 1)`.

    `slack` is what each row is forgiven along an infinite side, for a unit of each coordinate.
    """

    def __init__(self, instance: Instance, B: Any, d: Any, rhs: Any, first: Any, slack: Any):
        super().__init__(instance)
        self.B, self.d, self.rhs, self.first, self.slack = B, d, rhs, first, slack
        self.pool, self.rounds = np.zeros((0, 1, first.size)), 0
        self.deadline = time.monotonic() + SECONDS

    def pieces_at(self, outcomes: np.ndarray) -> np.ndarray:
        """The pieces whose prices are the best at some rows `(z, 1)`, or along some `(direction, 0)`."""
        costs = (
            outcomes @ self.rhs.T - np.abs(outcomes[:, :-1] * (1 - outcomes[:, -1:])) @ self.slack.T
        )
        rows, n = self.B.shape
        A, b = np.vstack([self.B.T, -np.eye(rows)]), np.append(self.d, np.zeros(rows))
        layout = Layout([Zero(n), Nonneg(rows)])
        values, prices = optima.minima(A, b[None], -np.unique(costs, axis=0), layout)
        if (values == -np.inf).any():
            raise _NoSecondStageError
        if not np.isfinite(values).all():
            raise _UnfinishedError
        return (prices @ self.rhs + self.first)[:, None]

    def at(self, points: np.ndarray) -> np.ndarray:
        return self.pieces_at(np.pad(points, ((0, 0), (0, 1)), constant_values=1))

    def better_moves(
        self, sample: int, bound: float, k: float, steepest: float, size: float
    ) -> Any:
        """Moves whose penalised loss may be above the bound.

        The prices are scaled by some `λ <= 1` until no slope is beyond `steepest`. That gives the
        products with the choices of sides a bound, and at `λ = 0` finds an outcome with no second stage.
        """
        import scipy.optimize  # here, so that importing the solver stays quick

        (rows, n), point = self.B.shape, np.append(self.points[sample], 1.0)
        whole = np.vstack([self.rhs, self.first - np.eye(point.size)[-1] * bound])
        slopes = whole[:, :-1].T * self.scale[:, None] / steepest
        slopes = np.vstack([slopes, -slopes])
        rooms, eye, big = self.rooms[:, sample].ravel(), np.eye(len(slopes)), 1 + k / steepest
        balance = np.column_stack([self.B.T, -self.d])
        # The variables are the prices, λ, each side's gain, and whether it is taken.
        A = np.block(
            [
                [balance / np.abs(balance).max(axis=1, keepdims=True), np.zeros((n, 2 * len(eye)))],
                [slopes, 0 * eye, 0 * eye],
                [k / steepest * np.eye(rows + 1)[-1] - slopes, eye, big * eye],
                [0 * slopes, eye, -eye],
            ]
        )
        counts, sizes = [n, *[len(eye)] * 3], [rows, 1, len(eye), len(eye)]
        lower = np.repeat([0, -np.inf, -np.inf, -np.inf], counts)
        upper = np.repeat([0, 1, big, 0], counts)
        found = scipy.optimize.milp(
            -np.concatenate([whole @ point, rooms * steepest, 0 * rooms]) * _OBJECTIVE_SIZE / size,
            integrality=np.repeat([0, 0, 0, 1], sizes),
            bounds=(0, np.concatenate([np.repeat([np.inf, 1, 1], sizes[:3]), rooms > 0])),
            constraints=(A, lower, upper),
            options={
                "time_limit": max(self.deadline - time.monotonic(), 0.0),
                "mip_rel_gap": _ACCURACY,
            },
        )
        if found.status != 0:
            raise _UnfinishedError
        taken = (found.x[-len(eye) :] > 0.5) & (found.x[rows + 1 : -len(eye)] > 0)
        up, down = (rooms * taken).reshape(2, -1)
        return (up - down) * (-found.fun > _ACCURACY * _OBJECTIVE_SIZE)

    def add(self, pieces: np.ndarray) -> None:
        self.pool = np.unique(np.concatenate([self.pool, pieces]), axis=0)

    def vertices(self) -> np.ndarray | None:
        """Every sample's, but for sides that can only lower the cost; `None` if they are too many."""
        slopes = np.vstack([self.rhs, self.first])[:, :-1] * self.scale
        hurts = np.stack([(slopes > 0).any(axis=0), -1 * (slopes < 0).any(axis=0)])
        moves = hurts[:, None] * self.rooms * self.scale
        choices = [[{0.0, *ends} for ends in own.T] for own in moves.swapaxes(0, 1)]
        if sum(math.prod(map(len, own)) for own in choices) > _MOST_VERTICES:
            return None
        pairs = zip(self.points, choices, strict=True)
        return np.vstack([point + list(itertools.product(*own)) for point, own in pairs])

    def climb(self, proving: bool) -> None:
        """Grow the pool while its own worst scenarios, or those of the proofs, have better prices."""
        while (k := self.fragility(self.pool)[0]) < np.inf:
            self.rounds += 1
            losses, moves = self.worst(self.pool, k)
            bounds = losses - k * np.abs(moves).sum(axis=1)
            steepest = np.abs(self.pool[..., :-1] * self.scale).max() or 1.0
            size = np.ptp(losses) + steepest * self.rooms.max() or 1.0
            for tried in range(1 + proving):
                if tried:
                    better = (self.better_moves(*b, k, steepest, size) for b in enumerate(bounds))
                    moves = np.stack(list(better))
                self.add(self.at(self.points + moves * self.scale))
                losses, moves = self.worst(self.pool, k)
                gains = losses - k * np.abs(moves).sum(axis=1) - bounds
                if gains.max() > _ROUNDING * (size + np.abs(losses).max()):
                    break
            else:
                break

    def is_stiff(self, steepest: float) -> bool:
        return steepest > _STIFF * max(self.fragility(self.pool)[0], self.gentlest(self.pool))

    def prove(self, corners: np.ndarray, prices: np.ndarray) -> bool:
        """Fill the pool, and say whether it holds every sample's worst case. `prices` are their bounds."""
        directions = np.vstack([np.diag(self.scale), -np.diag(self.scale)])
        self.add(self.at(self.points))
        rays = np.pad(directions[self.endless.ravel()], ((0, 0), (0, 1)))
        # The sides of each coordinate alone, and of all at once, are the first guesses.
        far = self.rooms[:, 0].ravel()[:, None] * directions
        guesses = self.points[:1] + np.vstack([far, far.reshape(2, -1, far.shape[1]).sum(axis=1)])
        guesses = np.pad(guesses, ((0, 0), (0, 1)), constant_values=1)
        self.add(self.pieces_at(np.vstack([rays, guesses, corners])))
        self.climb(proving=False)
        stiff = self.is_stiff(np.max(prices @ np.abs(self.rhs[:, :-1]) * self.scale))
        if stiff and (vertices := self.vertices()) is not None:
            self.add(self.at(vertices))
            return True
        if np.count_nonzero(self.scale) > MOST_COORDINATES:
            return False
        self.climb(proving=True)
        return not self.is_stiff(np.abs(self.pool[..., :-1] * self.scale).max())

    def search(self, corners: np.ndarray, prices: np.ndarray) -> Found:
        try:
            exact = self.prove(corners, prices)
        except _UnfinishedError:
            exact = False
        if not len(self.pool):
            return Found(0.0, self.points, False, 0)
        return self.found(self.pool, exact, self.rounds)


def fragility(
    recourse: Recourse, instance: Instance, corners: Any, in_parts: bool, x: Any, spread: Any
) -> Found:
    """At the instance's target. A stage `in_parts` is feasible if it is at the `corners`."""
    search, with_one = _Search(instance), np.append(x, 1.0)

    def of_parts(exact: bool) -> Found:
        return search.found(with_one @ np.asarray(recourse.pieces()), exact, 1)

    if in_parts and recourse.complete:
        return of_parts(exact=True)
    B, tensor, sizes = map(np.asarray, (recourse.B, recourse.rhs.tensor, recourse.sizes))
    # In units of loss, and with each equality as two inequalities.
    sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
    factors = np.vstack([np.diag(sizes), -np.diag(sizes)[recourse.layout.plan.equality]])
    prices = np.abs(factors) @ (np.maximum(recourse.prices, sizes) / sizes**2)
    rhs, largest = with_one @ tensor, np.abs(search.points).max(axis=0)
    forgiven = np.abs(factors) @ second_stage.forgiven(B, tensor, x, largest, spread)
    for share in _SHARES:
        eased = factors @ rhs[:-1] - np.outer(share * forgiven, np.eye(largest.size + 1)[-1])
        slack = np.outer(share * forgiven, 1 / np.where(spread > 0, spread, np.inf))
        stage = _Prices(instance, factors @ B, np.asarray(recourse.d), eased, rhs[-1], slack)
        try:
            if not in_parts:
                return stage.search(corners, prices)
            stage.pieces_at(corners)
            return of_parts(exact=True)
        except _NoSecondStageError:
            continue
        except _UnfinishedError:
            return of_parts(exact=False)
    return Found(np.inf, np.full_like(search.points, np.nan), True, 0)
