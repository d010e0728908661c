"""Does tuned satisficing beat the empirical fit on held-out rows of two public data sets?

Red wine quality is from Cortez et al. (2009), and ionosphere from Sigillito et al. (1989).
"""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxrs
from bench import common
from jaxrs import losses


def thirds(table: np.ndarray) -> list[np.ndarray]:
    """Training, validation and test rows, with features standardised on the first."""
    table = table[np.random.default_rng(0).permutation(len(table))]
    table = table[:, table.std(axis=0) > 0]
    training = table[: len(table) // 3, :-1]
    table[:, :-1] = (table[:, :-1] - training.mean(axis=0)) / training.std(axis=0)
    return np.array_split(table, 3)


def contest(table: np.ndarray, labelled: bool, penalty: Any) -> None:
    training, validation, test = thirds(table)
    features, column = training[:, :-1], training[:, -1]
    if labelled:
        # These training rows are separable, so without a bound the empirical fit has no optimum.
        model = jaxrs.models.classification(
            features, column, losses.LogExp(), penalty, bound=5.0, rule="dual"
        )
    else:
        model = jaxrs.models.regression(features, column, losses.Huber(1.0), penalty, rule="dual")
    tuned = common.all_solved(jaxrs.tune(model, validation=validation))
    failed = np.sum(np.isinf(tuned.history.validation_loss))
    print(f"  τ - Z0 = {tuned.tau - tuned.z0:.2g}, Z0 = {tuned.z0:.4f}, {failed} targets unsolved")
    for fit, x in (("satisficing", tuned.x), ("empirical", tuned.empirical_x)):
        predicted, actual = test[:, :-1] @ x[:-1] + x[-1], test[:, -1]
        score = f"RMS error {np.sqrt(np.mean((predicted - actual) ** 2)):.4f}"
        if labelled:
            score = f"accuracy {np.mean(predicted * actual > 0):.3f}"
        print(f"  {fit:12} test loss {model.losses(x, test).mean():.4f}, {score}", flush=True)


def main(data: Path | None) -> None:
    wine = pd.read_csv(common.needed(data, "csv/winequality-red.csv"), sep=";")
    radar = pd.read_csv(common.needed(data, "csv/ionosphere.csv"), header=None)
    radar[34] = np.where(radar[34] == "g", 1.0, -1.0)
    for name, table in (("wine", wine), ("ionosphere", radar)):
        for penalty in (jaxrs.L1(), jaxrs.LInf()):
            print(f"{name}, {type(penalty).__name__}")
            contest(table.to_numpy(float), table is radar, penalty)
