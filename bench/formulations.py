"""The paper's models in CVXPY, for the peers."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse


def portfolio(
    returns: np.ndarray, a: float, gamma: float, lo: float, hi: float, tau: Any, lean: bool = False
) -> tuple[cp.Problem, cp.Variable]:
    """The affine dual rule with five coefficients, as in the paper, or the three that matter."""
    samples, n = returns.shape
    depth = max(np.exp(a * w) * (w - 1 / a) + 1 / a for w in (-hi, -lo))
    x, k, bounds = cp.Variable(n, nonneg=True), cp.Variable(nonneg=True), cp.Variable(samples)
    spread = np.ones((samples, 1)) @ cp.reshape(x, (1, n), order="C")

    # Coefficient j of every row that must be non-positive on the dual set.
    def rows(j: int) -> Any:
        up, down, mu = (cp.Variable((samples, n)) for _ in range(3))
        gradient, price = (spread if j == 1 else 0) - up + down, k if j == 0 else 0
        paid = cp.sum(cp.multiply(hi - returns, up) + cp.multiply(returns - lo, down), axis=1)
        level = (
            [-bounds, returns @ x, 0, -1][j] if lean else [-bounds, returns @ x, -depth, 0, 1][j]
        )
        each = (gradient - mu, -gradient - mu, mu - price, -up, -down)
        ties = [paid + level, cp.sum(mu, axis=1) - gamma * price]
        return cp.hstack([*ties, *(cp.vec(part, order="C") for part in each)])

    constant, slope, height = rows(0), rows(1), rows(3)
    y = cp.Variable(constant.size)
    ceiling = -constant - depth * y - (0 if lean else rows(2))
    constraints = [
        cp.sum(x) == 1,
        cp.sum(bounds) / samples <= tau,
        y >= (0 if lean else rows(4)),
        cp.ExpCone(-a * slope, y - height, y - height + a * ceiling),
    ]
    return cp.Problem(cp.Minimize(k), constraints), x


def empirical_portfolio(returns: np.ndarray, a: float) -> tuple[cp.Problem, cp.Variable]:
    x = cp.Variable(returns.shape[1], nonneg=True)
    loss = cp.sum(cp.exp(-a * returns @ x) - 1) / (a * len(returns))
    return cp.Problem(cp.Minimize(loss), [cp.sum(x) == 1]), x


def ball_regression(z: np.ndarray, centre: np.ndarray, radius: float, tau: float) -> cp.Problem:
    """Least squares on a ball, with one semidefinite block for each sample."""
    samples, n = z.shape
    x, k = cp.Variable(n), cp.Variable(nonneg=True)
    bounds, prices = cp.Variable(samples), cp.Variable(samples, nonneg=True)
    slope = cp.reshape(cp.hstack([x[:-1], -1]), (1, n), order="C")
    constraints = [cp.sum(bounds) / samples <= tau]
    for i, sample in enumerate(z):
        offset = (sample - centre)[None]
        residual = slope @ sample[:, None] + x[-1]
        corner = (bounds[i] - prices[i] * (radius**2 - np.sum(offset**2))) * np.ones((1, 1))
        border, last = prices[i] * offset, (k + prices[i]) * np.eye(n)
        rows = [
            [np.ones((1, 1)), residual, slope],
            [residual, corner, border],
            [slope.T, border.T, last],
        ]
        constraints.append(cp.bmat(rows) >> 0)
    return cp.Problem(cp.Minimize(k), constraints)


def lot_sizing(
    order: np.ndarray, emergency: np.ndarray, transport: np.ndarray, capacity: float, tau: float
) -> cp.Problem:
    """The affine dual rule: each of `2n + 1` rows is dualised with flows of its own."""
    n = order.size
    x, k = cp.Variable(n, nonneg=True), cp.Variable(nonneg=True)
    level, slope = cp.Variable(n), cp.Variable((n, n))
    levels = cp.hstack([tau - order @ x - capacity * cp.sum(level), level + k, level])
    target = cp.reshape(x - capacity * cp.sum(slope, axis=0), (1, n), order="C")
    slopes = cp.vstack([target, slope - np.eye(n), slope])
    flows = cp.Variable((2 * n + 1, n * n), nonneg=True)
    orders = cp.Variable((2 * n + 1, n), nonneg=True)
    inflow = scipy.sparse.csr_array(np.tile(np.eye(n), (n, 1)) - np.repeat(np.eye(n), n, axis=0))
    constraints = [
        x <= capacity,
        flows @ transport.ravel() + orders @ emergency <= levels,
        slopes + orders + flows @ inflow >= 0,
    ]
    return cp.Problem(cp.Minimize(k), constraints)


def worst_maximum(pieces: Any, z: np.ndarray, lo: Any, hi: Any, k: Any) -> Any:
    """The mean worst maximum of some `(slope, level)` under ℓ1 on a box; with no `k`, the mean."""

    def worst(slope: Any, level: Any) -> Any:
        moves = 0 if k is None else (hi - z) @ cp.pos(slope - k) + (z - lo) @ cp.pos(-slope - k)
        return z @ slope + level + moves

    return cp.mean(cp.maximum(*(worst(*piece) for piece in pieces)))


def cvar(returns: np.ndarray, level: float, lo: float, tau: float) -> cp.Problem:
    """Long-only weights fear only falls, and the first piece has no slope."""
    x, t, k = cp.Variable(returns.shape[1], nonneg=True), cp.Variable(), cp.Variable(nonneg=True)
    tail = (-returns @ x - t + (returns - lo) @ cp.pos(x - (1 - level) * k)) / (1 - level)
    return cp.Problem(cp.Minimize(k), [cp.sum(x) == 1, t + cp.mean(cp.pos(tail)) <= tau])


def worst_newsvendor(x: Any, prices: np.ndarray, z: np.ndarray, lo: Any, k: Any) -> Any:
    """Each unit costs one. Only a fall in demand hurts."""
    unmet = -z * prices
    if k is not None:
        unmet = unmet + cp.multiply(z - lo, cp.pos(prices - k)[None])
    return cp.sum(x) + cp.sum(cp.maximum(-cp.multiply(prices, x)[None], unmet)) / len(z)


def dual_rule(
    loss: str,
    a: float,
    ends: Any,
    slope: Any,
    w: Any,
    z: np.ndarray,
    lo: Any,
    hi: Any,
    gamma: float,
    k: Any,
) -> tuple[Any, list[Any]]:
    """The mean bound and the rows of the paper's rule, for an "exponential", a "square" or a "hinge" of
    the arguments `w`, which lie between the `ends`."""
    bounds, exponential = cp.Variable(len(z)), loss == "exponential"
    depth = max(np.exp(a * v) * (v - 1 / a) + 1 / a if exponential else v**2 for v in ends)

    def rows(level: Any, gradient: Any, price: Any) -> Any:
        up, down = cp.Variable(z.shape), cp.Variable(z.shape)
        net, paid = gradient - up + down, cp.multiply(hi - z, up) + cp.multiply(z - lo, down)
        ties, each = [cp.sum(paid, axis=1) + level], [-up, -down]
        if gamma >= z.shape[1]:
            each += [net - price, -net - price]
        else:
            each += [net - (mu := cp.Variable(z.shape)), -net - mu] + [mu - price] * (gamma > 1)
            ties.append(cp.sum(mu, axis=1) - gamma * price)
        return cp.hstack([*ties, *(cp.vec(part, order="C") for part in each)])

    constant, linear, height = rows(-bounds, 0, k), rows(w, slope[None], 0), rows(-1, 0, 0)
    y = cp.Variable(constant.size, nonneg=True)
    width, ceiling = y - height, -constant - depth * y
    if exponential:
        return cp.mean(bounds), [cp.ExpCone(a * linear, width, width + a * ceiling)]
    size = cp.Variable(constant.size) if loss == "hinge" else linear
    cone = cp.SOC(width + ceiling, cp.vstack([width - ceiling, 2 * size]))
    return cp.mean(bounds), [cone, *([size >= linear] if loss == "hinge" else [])]
