"""Which ridge should `tune` have? The gain on the empirical decision, and the most excess in `k`."""

from pathlib import Path

import numpy as np
from sklearn import datasets
from sklearn.model_selection import cross_val_score

from bench import common, tuning
from jaxrs.sklearn import SatisficingRegressor

_RIDGES, _SEEDS = (0.0, 0.02, 0.05, 0.1), range(1000, 1060)


def main(data: Path | None) -> None:
    rows, diabetes = [], datasets.load_diabetes(return_X_y=True)
    for ridge in _RIDGES:
        row, excess = [f"{ridge:g}"], 0.0
        for draws, loss in (tuning.papers_market(_SEEDS), tuning.factor_market(_SEEDS[:30])):
            tuned, others, _ = tuning.decisions(draws, ridge)
            gains = loss(tuned.empirical_x) - loss(common.all_solved(tuned).x)
            least = others.k[:, 1]
            row.append(f"{tuning.with_interval(gains)}; worst {1e3 * gains.min():.1f}")
            excess = np.max(
                tuned.k / least - 1, where=least > 1e-2 * np.median(least), initial=excess
            )
        fit = SatisficingRegressor(penalty="l1", ridge=ridge)
        rows.append(
            [*row, cross_val_score(fit, *(v[:180] for v in diabetes), cv=3).mean(), f"{excess:.2%}"]
        )
    common.table(
        ["ridge", "the paper's market", "a factor market", "diabetes, R²", "most excess in `k`"],
        rows,
    )
