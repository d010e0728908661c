"""The three experiments of Ramachandra, Rujeerapaiboon and Sim, *Robust Conic Satisficing*, and
one that compares their rule with the tight and the exact."""

import itertools
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array

import jaxrs
from jaxrs.cli import market
from jaxrs.runtime import workers
from jaxrs.runtime.progress import bar

GAMMAS = (1, 3, 6, 8)
MARGINS = (0.005, 0.01, 0.04, 0.07)
_GRID = list(itertools.product(GAMMAS, MARGINS))
_SAMPLES = 100
# Short, since it runs for every draw. A target so near Z0 that it needs more iterations is passed over.
_TUNING: dict[str, Any] = {"folds": 3, "steps": 2, "max_iter": 1500}


def market_model(
    returns: Any, risk_aversion: Any, gamma: Any, rule: str = "dual", **options: Any
) -> jaxrs.Model:
    """The paper's portfolio, whose support reaches 0.1 beyond the returns."""
    support = jaxrs.Box(returns.min() - 0.1, returns.max() + 0.1)
    penalty = jaxrs.Budgeted(gamma)
    return jaxrs.models.portfolio(returns, risk_aversion, penalty, support, rule=rule, **options)


def _decisions(returns: Array, risk_aversion: Array) -> dict[str, tuple[Array, Array]]:
    """The weights and the status of each portfolio, on one draw."""
    model = market_model(returns, risk_aversion, 3.0)
    tuned = jaxrs.tune(model, **_TUNING)

    def at(place: tuple[Array, Array]) -> jaxrs.Decision:
        return jaxrs.satisfice(market_model(returns, risk_aversion, place[0]), tuned.z0 + place[1])

    found: dict[str, Any] = {
        "empirical": jaxrs.empirical(model),
        "Markowitz": jaxrs.solve(jaxrs.models.markowitz(returns, risk_aversion)),
        "tuned": tuned,
        "tuned robust": jaxrs.tune(model, robust=True, **_TUNING),
        "satisficing": jax.lax.map(at, tuple(np.transpose(_GRID))),
    }
    return {name: (each.x, each.status) for name, each in found.items()}


def portfolios(draws: int, risk_aversions: Sequence[float], seed: int) -> pd.DataFrame:
    """The true certainty equivalent of each portfolio on each draw; NaN where a solve failed."""
    cases, rows = list(itertools.product(range(draws), map(float, risk_aversions))), []
    returns = np.stack([market.draw(_SAMPLES, seed + draw) for draw, _ in cases])
    found = jaxrs.batch(_decisions, returns, np.array([a for _, a in cases]))
    for name, (weights, statuses) in found.items():
        places = _GRID if name == "satisficing" else [(np.nan, np.nan)]
        for (draw, a), x, status in zip(cases, weights, statuses, strict=True):
            equivalents = market.certainty_equivalent(x, a)
            values = np.where(status == jaxrs.Status.SOLVED, equivalents, np.nan).flat
            rows += [(draw, a, name, *at, value) for at, value in zip(places, values, strict=True)]
    columns = ["draw", "risk_aversion", "portfolio", "gamma", "margin", "certainty_equivalent"]
    return pd.DataFrame(rows, columns=columns)


def appendix_b(rule: str) -> jaxrs.Model:
    """The paper's small two-stage linear instance, on which the two rules differ."""
    B = np.array([[7709, 1115], [4849, 2512], [291, 9649], [865, 6318]]) / 1e4
    f = np.array([6354, 8119, 9267, 9126]) / 1e4
    F = np.array(
        [
            [8248, 5464, 3655, 6389, 9435, 1008, 3715, 4783, 8005],
            [942, 7961, 2443, 4934, 1117, 3834, 124, 8500, 204],
            [3610, 511, 7951, 5835, 8436, 5104, 8597, 5147, 5726],
            [355, 1887, 3521, 9393, 3460, 9611, 1111, 4466, 4114],
        ]
    ) / 1e4  # fmt: skip
    H = np.array(
        [
            [2220, 6117, 807, 2741, 5999, 1442, 243, 5777, 2591],
            [8707, 7659, 7384, 4142, 2658, 1656, 2046, 16, 8025],
            [2067, 5184, 4413, 2961, 2847, 9639, 6998, 5155, 8705],
            [9186, 2968, 1583, 6288, 2536, 9602, 7795, 6398, 9227],
            [4884, 1877, 8799, 5798, 3276, 1884, 229, 9856, 22],
        ]
    ) / 1e4  # fmt: skip
    h = [0.4695, 0.9815, 0.3989, 0.8137, 0.5465, *[100.0] * 9]
    recourse = jaxrs.Recourse(B, np.array([0.8167, 0.5661]), lambda x, z: f + F @ z, rule=rule)
    support = jaxrs.Polyhedron(np.vstack([H, -np.eye(9)]), np.array(h))
    return jaxrs.Model(recourse, np.zeros((1, 9)), support=support)


def rules() -> pd.DataFrame:
    taus = np.concatenate([np.arange(20, 30) / 10, np.arange(3, 10), np.arange(10, 41, 5)])
    found = {rule: jaxrs.frontier(appendix_b(rule), taus) for rule in ("dual", "primal")}
    columns = {
        rule: np.where(r.status == jaxrs.Status.SOLVED, r.k, np.nan) for rule, r in found.items()
    }
    return pd.DataFrame({"tau": taus, **columns})


def network(nodes: int, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """The arguments of `lot_sizing`, drawn as in the paper."""
    random = np.random.default_rng(seed)
    places = random.uniform(0, 10, (nodes, 2))
    distances = np.linalg.norm(places[:, None] - places[None], axis=2)
    return random.uniform(8, 10, nodes), random.uniform(18, 20, nodes), distances, 20.0


def lot_sizing(sizes: Sequence[int], seed: int) -> pd.DataFrame:
    """Seconds for the satisficing and the classical robust model, with compilation apart."""
    rows = []
    with bar(2 * len(sizes), "lot-sizing", None) as shown:
        for nodes in sizes:
            model = jaxrs.models.lot_sizing(*network(nodes, seed), rule="dual")
            questions: dict[Callable[..., jaxrs.Decision], float]
            questions = {jaxrs.satisfice: 60.0 * nodes, jaxrs.worst_case: 20 * nodes**0.5}
            for solve, parameter in questions.items():
                began = time.perf_counter()
                compiled = jax.jit(solve).lower(model, parameter).compile()
                ready = time.perf_counter()
                status = jaxrs.Status(int(compiled(model, parameter).status))
                seconds = time.perf_counter() - ready
                rows.append((nodes, solve.__name__, status.name, seconds, ready - began))
                shown.update()
    return pd.DataFrame(rows, columns=["nodes", "model", "status", "seconds", "compile_seconds"])


def tight_rule(draws: int, risk_aversions: Sequence[float], seed: int) -> pd.DataFrame:
    """Each rule's `k` over the audited one, and its true certainty equivalent, at Γ = 3.

    The long-short weights lie in `[-0.3, 0.8]`. A rule's figures are over the draws that it solves,
    and the gain is over those that the dual rule solves too.
    """
    n, rows = market.draw(1, 0).shape[1], []
    budget = jaxrs.Polyhedron(None, None, np.ones((1, n)), np.ones(1))
    regions = {"long-only": None, "long-short": budget & jaxrs.Box(np.full(n, -0.3), 0.8)}
    cases = list(itertools.product(regions, map(float, risk_aversions), range(draws)))

    def one(case: tuple[str, float, int]) -> list[tuple[Any, ...]]:
        region, a, draw = case
        returns, found = market.draw(_SAMPLES, seed + draw), []
        for rule in ("dual", "tight", "exact"):
            model = market_model(returns, a, 3.0, decisions=regions[region], rule=rule)
            tau = float(jaxrs.empirical(model).value) + MARGINS[1]
            best = jaxrs.satisfice(model, tau, max_iter=_TUNING["max_iter"])
            ratio = equivalent = np.nan
            if int(best.status) == jaxrs.Status.SOLVED:
                ratio = float(best.k) / float(jaxrs.audit(model, best.x, tau).k)
                equivalent = float(market.certainty_equivalent(np.asarray(best.x), a))
            found.append((region, a, rule, ratio, equivalent))
        return [(*row, row[-1] - found[0][-1]) for row in found]

    with bar(len(cases), "the tight rule", None) as shown:
        for found in workers.each(one, cases):
            rows += found
            shown.update()
    keys = ["decisions", "risk_aversion", "rule"]
    groups = pd.DataFrame(rows, columns=[*keys, "ratio", "equivalent", "gain"]).groupby(keys)
    return groups.agg(
        k_over_audit=("ratio", "median"),
        certainty_equivalent=("equivalent", "mean"),
        gain=("gain", "mean"),
        standard_error=("gain", "sem"),
        solved=("ratio", "count"),
    ).reset_index()
