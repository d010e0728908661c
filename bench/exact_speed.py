"""How fast is the exact rule, beside the other rules and beside scenarios generated around Clarabel?"""

from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np

import jaxrs
from bench import common, families
from tests import vertices

_WIDE = [(240, 49, None), (240, 49, 7.0), (500, 200, None)]


def _around_clarabel(model: jaxrs.Model, a: float, gamma: float, tau: float) -> tuple[float, float]:
    """`k`, or NaN if Clarabel gives up, and its solver time alone. The audit finds the scenarios."""
    samples, seconds = np.asarray(model.samples), 0.0
    points, owners = samples, np.arange(len(samples))
    for _ in range(100):
        x, k, bounds = (cp.Variable(n, nonneg=i < 2) for i, n in enumerate((8, (), len(samples))))
        costs = vertices.norm(points - samples[owners], gamma)
        rows = [(cp.exp(-a * points @ x) - 1) / a - k * costs <= bounds[owners]]
        problem = cp.Problem(cp.Minimize(k), [*rows, cp.sum(x) == 1, cp.mean(bounds) <= tau])
        try:
            problem.solve(solver="CLARABEL")
        except cp.SolverError:
            break
        seconds += problem.solver_stats.solve_time
        worst = jaxrs.audit(model, x.value, max(tau, float(np.mean(model.losses(x.value)))))
        if worst.k <= k.value * (1 + 1e-5):
            return float(k.value), seconds
        moved = np.flatnonzero(np.any(worst.scenarios != samples, axis=1))
        points = np.vstack([points, np.asarray(worst.scenarios)[moved]])
        owners = np.append(owners, moved)
    return np.nan, seconds


def _timed(solve: Any, model: jaxrs.Model, tau: float, repeats: int) -> tuple[float, float]:
    found, seconds = common.timed(lambda: solve(model, tau), repeats)
    return float(common.all_solved(found).k), seconds


def _papers(data: Path | None) -> list[list[Any]]:
    samples, lo, hi, cases = common.portfolio_cases(data)
    solvers, found = {}, []
    for case in cases:
        row: list[float] = []
        for rule in ("dual", "exact"):
            model = common.model_of(samples, case["a"], case["gamma"], lo, hi, rule)
            solvers[rule] = solvers.get(rule) or common.compiled(jaxrs.satisfice, model, 0.0)
            row += _timed(solvers[rule], model, case["tau"], 3)
        assert common.right(row[0], case["k"]) and row[2] <= row[0] * (1 + 1e-4)
        found.append([*row, *_around_clarabel(model, case["a"], case["gamma"], case["tau"])])
    dual, dual_time, exact, ours, peer, peer_time = np.transpose(found)
    failed, agreed = np.isnan(peer).sum(), common.right(peer, exact).sum()
    print(f"Clarabel failed on {failed}, and agrees on {agreed} of {len(cases)}")
    return [
        [
            "100 × 8, the paper's cases",
            f"{1e3 * np.median(ours):.1f} ms",
            name,
            np.median(theirs) / np.median(ours),
            np.nanmedian(k / exact),
        ]
        for name, theirs, k in (
            ("the dual rule", dual_time, dual),
            ("scenarios around Clarabel", peer_time, peer),
        )
    ]


def _wide(periods: int, assets: int, gamma: float | None) -> list[Any]:
    returns, penalty = families.factor_returns(periods, assets, 0), gamma and jaxrs.Budgeted(gamma)
    models = [
        jaxrs.models.portfolio(returns, 4.0, penalty, rule=rule) for rule in ("exact", "tight")
    ]
    tau = float(jaxrs.empirical(models[0]).value) + 0.002
    (exact, ours), (tight, theirs) = (
        _timed(common.compiled(jaxrs.satisfice, model, tau), model, tau, 1 + (assets < 100))
        for model in models
    )
    assert exact <= tight * (1 + 1e-4)
    name = f"{periods} × {assets}, {f'Γ = {gamma:g}' if gamma else 'ℓ1'}"
    return [name, f"{ours:.2g} s", "the tight rule", theirs / ours, tight / exact]


def main(data: Path | None) -> None:
    rows = [*_papers(data), *(_wide(*case) for case in _WIDE)]
    common.table(
        ["portfolio", "exact rule", "beside", "its time over ours", "its `k` over ours"], rows
    )
