"""The rows of `gpu`: what each solves, and how it is run on the device and on the CPU."""

import functools
import importlib.util
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxrs
from bench import common
from jaxrs.cli import market
from jaxrs.runtime import workers
from jaxrs_kernels import loops

WINDOW, _RISK_AVERSION, _GAMMA = 100, 2.0, 3.0
_CHECKED_A_CORE, _PEER_MEMBERS = 32, 4
# With no GPU, each count of members or of samples is replaced by a small one.
_SMALL, _SMALL_WINDOW = {1: 1, 1024: 2, 16_384: 2, 1_000_000: 2000}, 10


class Answers(NamedTuple):
    """Each has a leading axis over the members."""

    status: Any
    values: Any


class Row(NamedTuple):
    solve: Callable[..., Answers]  # of one member's data and a limit on its iterations
    data: Callable[[Any, int], tuple[np.ndarray, ...]]  # of the file's returns and a size
    size: int
    tolerance: float = common.ACCURACY
    float64: bool = True
    # Whether the members run under `jit`, and not as plain calls: on the device, and on the CPU.
    batched: tuple[bool, bool] = True, True


def _answers(found: Any, *values: Any) -> Answers:
    return Answers(found.status, jnp.hstack(values))


def _with_targets(returns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Equal weights can meet these, and no two are alike."""
    losses = np.expm1(-_RISK_AVERSION * returns.mean(axis=2)) / _RISK_AVERSION
    return returns, losses.mean(axis=1) + losses.std(axis=1) * np.linspace(0.02, 0.1, len(returns))


def _portfolios(table: Any, members: int) -> tuple[np.ndarray, np.ndarray]:
    window = _SMALL_WINDOW if jax.default_backend() == "cpu" else WINDOW
    if table is None:
        return _with_targets(market.draw(members * window, 0).reshape(members, window, -1))
    windows = np.lib.stride_tricks.sliding_window_view(table, window, axis=0).mT
    return _with_targets(windows[np.linspace(len(windows) - 1, 0, members).round().astype(int)])


def _one_large_portfolio(table: Any, samples: int) -> tuple[np.ndarray, np.ndarray]:
    noise = np.random.default_rng(0).normal(0, 0.01, (samples, 8))
    return _with_targets((market.draw(samples, 0) + noise)[None])


def _regressions(table: Any, members: int) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(0)
    features, noise = random.uniform(-1, 1, (members, 300, 11)), random.normal(size=(members, 300))
    targets = features @ random.uniform(-0.5, 0.5, 11) + 0.3 * noise
    return np.dstack([features, targets]), 1.5 * np.mean((0.3 * noise) ** 2, axis=1)


def _model(returns: Any, rule: str) -> jaxrs.Model:
    ends = returns.min() - 0.1, returns.max() + 0.1
    return common.model_of(returns, _RISK_AVERSION, _GAMMA, *ends, rule)


def _fragility(rule: str, returns: Any, tau: Any, limit: Any) -> Answers:
    found = jaxrs.satisfice(_model(returns, rule), tau, max_iter=limit)
    return _answers(found, found.k)


def _gradient(rule: str, returns: Any, tau: Any, limit: Any) -> Answers:
    """`k`, and the slope in the target of `k` plus the decision's mean return."""
    model, mean = _model(returns, rule), returns.mean(axis=0)

    def score(tau: Any) -> tuple[Any, jaxrs.Decision]:
        found = jaxrs.satisfice(model, tau, max_iter=limit)
        return found.k + mean @ found.x, found

    slope, found = jax.grad(score, has_aux=True)(tau)
    return _answers(found, found.k, slope)


def _tuning(returns: Any, tau: Any, limit: Any) -> Answers:
    tuned = jaxrs.tune(_model(returns, "exact"), progress=False)
    return _answers(tuned, tuned.z0, tuned.validation_loss, tuned.history.validation_loss[0])


def _semidefinite(z: Any, tau: Any, limit: Any) -> Answers:
    ball = jaxrs.Ball(0.0, 1.2 * jnp.linalg.norm(z, axis=1).max())
    model = jaxrs.models.regression(z[:, :-1], z[:, -1], jaxrs.losses.Quadratic(), support=ball)
    found = jaxrs.satisfice(model, tau, max_iter=limit)
    return _answers(found, found.k)


def _markowitz(returns: Any, tau: Any, limit: Any) -> Answers:
    found = jaxrs.solve(jaxrs.models.markowitz(returns, _RISK_AVERSION), "pdhg", max_iter=limit)
    return _answers(found, found.objective)


def _by_rule(solve: Any, what: str, size: int, tolerance: float) -> dict[str, Row]:
    return {
        f"{name}, {size:,} {what}": Row(
            functools.partial(solve, rule), _portfolios, size, tolerance
        )
        for name, rule in (("exact", "exact"), ("ADMM", "dual"))
    }


# The most important first.
ROWS = {
    **_by_rule(_fragility, "portfolios", 1024, common.ACCURACY),
    **_by_rule(_fragility, "portfolios", 16_384, common.ACCURACY),
    **_by_rule(_gradient, "gradients", 1024, 1e-2),
    **_by_rule(_fragility, "portfolio", 1, common.ACCURACY),
    "a tuning": Row(_tuning, _portfolios, 1, 1e-3, batched=(False, False)),
    "1,024 tunings": Row(_tuning, _portfolios, 1024, 1e-3, batched=(True, False)),
    "1,024 semidefinite regressions": Row(_semidefinite, _regressions, 1024),
    "PDHG in float32, 16,384 Markowitz portfolios": Row(
        _markowitz, _portfolios, 16_384, 2e-3, False
    ),
    "exact, a million samples": Row(
        functools.partial(_fragility, "exact"), _one_large_portfolio, 1_000_000
    ),
}
_WITH_PEERS, _LIMIT = "ADMM, 1,024 portfolios", 20_000


def _peers(returns: np.ndarray, taus: np.ndarray, k: np.ndarray) -> dict[str, Any]:
    """Solves a second on the shorter formulation, with every core, and how many of them are right."""
    installed = [name for name in ("clarabel", "moreau") if importlib.util.find_spec(name)]
    if not (installed and importlib.util.find_spec("cvxpy")):
        return {}
    from bench import formulations, peers

    def posed(each: np.ndarray, tau: float) -> Any:
        ends = each.min() - 0.1, each.max() + 0.1
        return formulations.portfolio(each, _RISK_AVERSION, _GAMMA, *ends, tau, lean=True)[0]

    def by_clarabel(problem: Any) -> tuple[float, float]:
        answer = peers.by_clarabel(peers.standard(problem))
        return answer.value, answer.seconds

    found = {}
    for name in installed:
        solve = by_clarabel if name == "clarabel" else peers.moreau_through_cvxpy
        values, seconds = np.transpose([solve(problem) for problem in map(posed, returns, taus)])
        rate, right = workers.cores() / seconds.mean(), int(common.right(values, k).sum())
        found[name.title()] = {"solves_a_second": rate, "right": right, "of": len(k)}
    return found


def prepare(name: str, table: np.ndarray | None) -> Callable[[], dict[str, Any]]:
    """Compile a row for the device and for the CPU, and return the function that times both."""
    row, small = ROWS[name], jax.default_backend() == "cpu"
    jax.config.update("jax_enable_x64", row.float64)
    jax.config.update("jax_disable_most_optimizations", small)
    data = row.data(table, _SMALL[row.size] if small else row.size)
    members = len(data[0])
    checked = min(members, workers.cores() * (_CHECKED_A_CORE if row.batched[1] else 1))
    sample = np.linspace(0, members - 1, checked).astype(int)
    placed = jax.device_put(data)
    solve = jax.jit(jax.vmap(row.solve, (0, 0, None)))

    some, cpu = [part[sample] for part in data], jax.devices("cpu")[0]
    # Neither side's time includes tracing, which `jaxrs.batch` would repeat on each call.
    one = jax.jit(row.solve) if row.batched[1] else row.solve

    def in_turn(one: Any, data: Any, limit: Any) -> Answers:
        if len(data[0]) == 1:  # whose own work takes the cores
            each = [one(*(v[0] for v in data), limit)]
        else:
            members = zip(*data, strict=True)
            each = list(workers.each(lambda member: jax.device_get(one(*member, limit)), members))
        return jax.tree.map(lambda *parts: np.stack(parts), *each)

    def on_device(limit: int) -> Answers:
        with loops.known_platform("gpu"):
            if row.batched[0]:
                return jax.block_until_ready(solve(*placed, np.int32(limit)))
            return in_turn(row.solve, data, limit)

    def on_cpu(limit: int) -> Answers:
        with jax.default_device(cpu), loops.known_platform("cpu"):
            return in_turn(one, some, np.int32(limit))

    # Processor time, since other rows compile meanwhile and this one is paused while they are timed.
    began = time.process_time()
    on_device(1)
    compiling = time.process_time() - began
    on_cpu(1)

    def measure() -> dict[str, Any]:
        found, seconds = common.timed(lambda: on_device(_LIMIT))
        if seconds < 1:
            seconds = common.timed(lambda: on_device(_LIMIT), 3)[1]
        expected, on_cores = common.timed(lambda: on_cpu(_LIMIT))
        found, few = jax.device_get(found), slice(_PEER_MEMBERS)
        return {
            "members": members,
            "solved": int(np.sum(found.status == jaxrs.Status.SOLVED)),
            "solves_a_second": members / seconds,
            "cpu_solves_a_second": sample.size / on_cores,
            "compile_seconds": compiling,
            "peers": _peers(*(part[few] for part in data), found.values[few, 0])
            if name == _WITH_PEERS
            else {},
            "found": jax.tree.map(lambda part: part[sample], found),
            "expected": expected,
        }

    return measure
