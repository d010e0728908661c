"""The exact fragility of a decision with a linear second stage, under `L1` on a box. It runs on the host.

The cost is the largest of the affine pieces `ρ·rhs`, one for each vertex `ρ` of the prices. A piece's
worst case takes each coordinate to a side or leaves it, so a pool of pieces gives a lower bound on `k` in
closed form. The pool grows by the prices at its own worst scenarios. Then a mixed-integer program for
each sample finds a scenario that beats the pool, or proves that there is none.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrs.conic.cones.layout import Layout
from jaxrs.conic.cones.specs import Nonneg, Zero
from jaxrs.satisficing import optima
from jaxrs.satisficing.lowering.instance import Instance
from jaxrs.satisficing.recourse import Recourse

MOST_COORDINATES = 16  # for the mixed-integer programs
_ACCURACY = 1e-7  # of a loss, beside the sizes of its terms
# A solver's decision meets its target and its capacities only to its tolerance. These shares of the
# rows' terms are forgiven, each only if the one before does not do.
_TARGET_SLACK, _FORGIVEN = 1e-6, (0.0, 1e-8, 1e-7, 1e-6, 1e-5)
_OBJECTIVE_SIZE = 1e3  # HiGHS has an absolute gap of 1e-6


class _NoSecondStageError(Exception):
    """Some outcome in the support has none."""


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
        if self.weights @ nominal > self.tau + _TARGET_SLACK * self.weights @ np.abs(nominal):
            return np.inf, np.full_like(self.points, np.nan)
        tau, slopes = max(self.tau, self.weights @ nominal), pieces[..., :-1] * self.scale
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
    """For `min {d·y : By >= rhs (z, 1)}` plus `first (z, 1)`."""

    def __init__(self, instance: Instance, B: Any, d: Any, rhs: Any, first: Any):
        super().__init__(instance)
        self.B, self.d, self.rhs, self.first = B, d, rhs, first

    def pieces_at(self, costs: np.ndarray) -> np.ndarray:
        """The pieces whose prices are the best for these right-hand sides."""
        rows, n = self.B.shape
        A, b = np.vstack([self.B.T, -np.eye(rows)]), np.append(self.d, np.zeros(rows))
        layout = Layout([Zero(n), Nonneg(rows)])
        values, prices = optima.minima(A, b[None], -np.unique(costs, axis=0), layout)
        if not np.isfinite(values).all():
            raise _NoSecondStageError
        return (prices @ self.rhs + self.first)[:, None]

    def at(self, points: np.ndarray) -> np.ndarray:
        return self.pieces_at(points @ self.rhs[:, :-1].T + self.rhs[:, -1])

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
        )
        if found.status != 0:
            raise RuntimeError(f"The audit's mixed-integer program failed: {found.message}")
        taken = (found.x[-len(eye) :] > 0.5) & (found.x[rows + 1 : -len(eye)] > 0)
        up, down = (rooms * taken).reshape(2, -1)
        return (up - down) * (-found.fun > _ACCURACY * _OBJECTIVE_SIZE)

    def search(self, proving: bool) -> Found:
        directions = np.vstack([np.diag(self.scale), -np.diag(self.scale)])
        pieces, rounds = self.at(self.points), 0
        if self.endless.any():
            rays = directions[self.endless.ravel()] @ self.rhs[:, :-1].T
            pieces = np.concatenate([pieces, self.pieces_at(rays)])
        # The sides of each coordinate alone, and of all at once, are the first guesses.
        far = self.rooms[:, 0].ravel()[:, None] * directions
        guesses = self.points[:1] + np.vstack([far, far.reshape(2, -1, far.shape[1]).sum(axis=1)])
        pieces = np.concatenate([pieces, self.at(guesses)])
        while (k := self.fragility(pieces)[0]) < np.inf:
            rounds, pieces = rounds + 1, np.unique(pieces, axis=0)
            losses, moves = self.worst(pieces, k)
            bounds = losses - k * np.abs(moves).sum(axis=1)
            steepest = np.abs(pieces[..., :-1] * self.scale).max() or 1.0
            size = np.abs(losses).max() + steepest * self.rooms.max() or 1.0
            for tried in range(1 + proving):
                if tried:
                    better = (self.better_moves(*b, k, steepest, size) for b in enumerate(bounds))
                    moves = np.stack(list(better))
                more = np.concatenate([pieces, self.at(self.points + moves * self.scale)])
                losses, moves = self.worst(more, k)
                if np.max(losses - k * np.abs(moves).sum(axis=1) - bounds) > _ACCURACY * size:
                    break
            else:
                break
            pieces = more
        return self.found(pieces, proving, rounds)


def fragility(recourse: Recourse, instance: Instance, corners: Any, x: np.ndarray) -> Found:
    """At the instance's target. A stage that falls into parts is feasible if it is at the `corners`."""
    x, search = np.append(x, 1.0), _Search(instance)
    if recourse.parts is not None and recourse.complete:
        return search.found(x @ np.asarray(recourse.pieces()), True, 1)
    B, tensor, prices = map(np.asarray, (recourse.B, recourse.rhs.tensor, recourse.sizes))
    # In units of loss, and with each equality as two inequalities.
    factors = np.diag(np.where(prices > 0, prices, prices.max() or 1.0))
    factors = np.vstack([factors, -factors[recourse.layout.plan.equality]])
    rhs, largest = x @ tensor, np.append(np.abs(search.points).max(axis=0), 1.0)
    terms = np.abs(factors) @ (np.abs(x) @ np.abs(tensor[:-1]) @ largest)
    for share in _FORGIVEN:
        eased = factors @ rhs[:-1] - np.outer(share * terms, np.eye(largest.size)[-1])
        stage = _Prices(instance, factors @ B, np.asarray(recourse.d), eased, rhs[-1])
        try:
            if recourse.parts is None:
                return stage.search(int(np.count_nonzero(search.scale)) <= MOST_COORDINATES)
            stage.at(np.vstack([search.points[:1], corners]))
            return search.found(x @ np.asarray(recourse.pieces()), True, 1)
        except _NoSecondStageError:
            continue
    return Found(np.inf, np.full_like(search.points, np.nan), True, 0)
