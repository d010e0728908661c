"""The rows of `gpu` and of `gpu_compile`: what each member solves, and its data."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxrs
from bench import common, qp_peers
from jaxrs.cli import market

WINDOW, _RISK_AVERSION, _GAMMA = 100, 2.0, 3.0
_QP_VARIABLES, _QP_ROWS = 50, 100


class Answers(NamedTuple):
    """Each has a leading axis over the members."""

    status: Any
    values: Any


class Sizes(NamedTuple):
    count: int  # of members, or of one member's samples
    window: int = WINDOW


class Row(NamedTuple):
    solve: Callable[..., Answers]  # of one member's data
    data: Callable[[Any, Sizes], tuple[np.ndarray, ...]]  # of the file's returns, if there is one
    count: int
    tolerance: float = common.ACCURACY
    float64: bool = True
    # Whether the members go through `batch`, and not as plain calls: on the device, and on the CPU.
    batched: tuple[bool, bool] = True, True
    peers: tuple[str, ...] = ()


def _answers(found: Any, *values: Any) -> Answers:
    return Answers(found.status, jnp.hstack(values))


def _with_targets(returns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Equal weights can meet these, and no two are alike."""
    losses = np.expm1(-_RISK_AVERSION * returns.mean(axis=2)) / _RISK_AVERSION
    return returns, losses.mean(axis=1) + losses.std(axis=1) * np.linspace(0.02, 0.1, len(returns))


def portfolios(assets: int, table: Any, sizes: Sizes) -> tuple[np.ndarray, np.ndarray]:
    """Rolling windows of the table's first columns; of a drawn market, if it has too few."""
    if table is None or table.shape[1] < assets:
        random, periods = np.random.default_rng(0), sizes.count + sizes.window
        factor = random.normal(0.007, 0.045, (periods, 1)) * random.uniform(0.6, 1.4, assets)
        table = factor + random.normal(0.002, 0.04, (periods, assets))
    windows = np.lib.stride_tricks.sliding_window_view(table[:, :assets], sizes.window, axis=0).mT
    return _with_targets(windows[np.linspace(len(windows) - 1, 0, sizes.count).round().astype(int)])


def _one_large_portfolio(table: Any, sizes: Sizes) -> tuple[np.ndarray, np.ndarray]:
    noise = np.random.default_rng(0).normal(0, 0.01, (sizes.count, 8))
    return _with_targets((market.draw(sizes.count, 0) + noise)[None])


def _regressions(table: Any, sizes: Sizes) -> tuple[np.ndarray, np.ndarray]:
    random, shape = np.random.default_rng(0), (sizes.count, 300)
    features, noise = random.uniform(-1, 1, (*shape, 11)), random.normal(size=shape)
    targets = features @ random.uniform(-0.5, 0.5, 11) + 0.3 * noise
    return np.dstack([features, targets]), 1.5 * np.mean((0.3 * noise) ** 2, axis=1)


def _quadratic_programs(table: Any, sizes: Sizes) -> tuple[np.ndarray, ...]:
    """`P`, `q`, `G` and `h`, with the origin strictly inside `Gx <= h`."""
    random, count, n = np.random.default_rng(0), sizes.count, _QP_VARIABLES
    root, G = (random.normal(size=(count, rows, n)) / n**0.5 for rows in (n, _QP_ROWS))
    q, h = random.normal(size=(count, n)), random.uniform(0.5, 1.5, (count, _QP_ROWS))
    return root.mT @ root + 0.1 * np.eye(n), q, G, h


def _model(returns: Any, rule: str) -> jaxrs.Model:
    ends = returns.min() - 0.1, returns.max() + 0.1
    return common.model_of(returns, _RISK_AVERSION, _GAMMA, *ends, rule)


def fragility(rule: str, returns: Any, tau: Any) -> Answers:
    found = jaxrs.satisfice(_model(returns, rule), tau)
    return _answers(found, found.k)


def gradient(rule: str, returns: Any, tau: Any) -> Answers:
    """`k`, and the slope in the target of `k` plus the decision's mean return."""
    model, mean = _model(returns, rule), returns.mean(axis=0)

    def score(tau: Any) -> tuple[Any, jaxrs.Decision]:
        found = jaxrs.satisfice(model, tau)
        return found.k + mean @ found.x, found

    slope, found = jax.grad(score, has_aux=True)(tau)
    return _answers(found, found.k, slope)


def _tuning(returns: Any, tau: Any) -> Answers:
    tuned = jaxrs.tune(_model(returns, "exact"), progress=False)
    return _answers(tuned, tuned.z0, tuned.validation_loss, tuned.history.validation_loss[0])


def _semidefinite(z: Any, tau: Any) -> Answers:
    ball = jaxrs.Ball(0.0, 1.2 * jnp.linalg.norm(z, axis=1).max())
    model = jaxrs.models.regression(z[:, :-1], z[:, -1], jaxrs.losses.Quadratic(), support=ball)
    found = jaxrs.satisfice(model, tau)
    return _answers(found, found.k)


def _markowitz(returns: Any, tau: Any) -> Answers:
    found = jaxrs.solve(jaxrs.models.markowitz(returns, _RISK_AVERSION), "pdhg")
    return _answers(found, found.objective)


def _quadratic_program(P: Any, q: Any, G: Any, h: Any) -> Answers:
    def solved(q: Any) -> tuple[Any, jaxrs.Solution]:
        found = jaxrs.solve(jaxrs.ConeProgram(G, h, q, P, [jaxrs.Nonneg(h.size)]))
        return found.x, found

    values, found = qp_peers.value_and_gradient(solved, q)
    return Answers(found.status, values)


def _by_rule(solve: Any, what: str, count: int, assets: int, **others: Any) -> dict[str, Row]:
    data = functools.partial(portfolios, assets)
    return {
        f"{name}, {count:,} {what} of {assets} assets": Row(
            functools.partial(solve, rule), data, count, **others
        )
        for name, rule in (("exact", "exact"), ("ADMM", "dual"))
    }


_TEN = functools.partial(portfolios, 10)
# The most important first.
ROWS = {
    **_by_rule(fragility, "portfolios", 16_384, 10),
    **_by_rule(gradient, "gradients", 4096, 10, tolerance=1e-2),
    "1,024 tunings": Row(_tuning, _TEN, 1024, 1e-3, batched=(True, False)),
    "4,096 QPs of 50 × 100, value and gradient": Row(
        _quadratic_program, _quadratic_programs, 4096, 1e-2, peers=tuple(qp_peers.PEERS)
    ),
    **_by_rule(fragility, "portfolios", 1024, 49),
    "1,024 semidefinite regressions": Row(_semidefinite, _regressions, 1024),
    "PDHG in float32, 16,384 Markowitz portfolios": Row(_markowitz, _TEN, 16_384, 2e-3, False),
    **_by_rule(fragility, "portfolio", 1, 10, batched=(False, False)),
    "a tuning": Row(_tuning, _TEN, 1, 1e-3, batched=(False, False)),
    "exact, a million samples": Row(
        functools.partial(fragility, "exact"), _one_large_portfolio, 10**6, batched=(False, False)
    ),
}
