"""Does tuned satisficing beat the empirical fit on held-out rows of two public data sets?

Red wine quality is from Cortez et al. (2009), and ionosphere from Sigillito et al. (1989).
"""

from pathlib import Path

import numpy as np
import pandas as pd

import jaxrs
from bench import common


def thirds(table: np.ndarray) -> list[np.ndarray]:
    """Training, validation and test rows, with features standardised on the first."""
    table = table[np.random.default_rng(0).permutation(len(table))]
    table = table[:, table.std(axis=0) > 0]
    training = table[: len(table) // 3, :-1]
    table[:, :-1] = (table[:, :-1] - training.mean(axis=0)) / training.std(axis=0)
    return np.array_split(table, 3)


def main(data: Path | None) -> None:
    wine = pd.read_csv(common.needed(data, "csv/winequality-red.csv"), sep=";").to_numpy(float)
    radar = pd.read_csv(common.needed(data, "csv/ionosphere.csv"), header=None)
    radar[34] = np.where(radar[34] == "g", 1.0, -1.0)
    for name, table in (("wine", wine), ("ionosphere", radar.to_numpy(float))):
        training, validation, test = thirds(table)
        features, column = training[:, :-1], training[:, -1]
        if name == "wine":
            model = jaxrs.models.regression(features, column, jaxrs.losses.Huber(1.0))
        else:
            # These training rows are separable, so without a bound the empirical fit has no optimum.
            model = jaxrs.models.classification(features, column, jaxrs.losses.LogExp(), bound=5.0)
        tuned = common.all_solved(jaxrs.tune(model, validation=validation))
        failed = np.sum(np.isinf(tuned.history.validation_loss))
        print(f"{name}: τ = {tuned.tau:.5f}, Z0 = {tuned.z0:.5f}, {failed} targets unsolved")
        for fit, x in (("satisficing", tuned.x), ("empirical", tuned.empirical_x)):
            predicted = test[:, :-1] @ x[:-1] + x[-1]
            score = (
                f"RMS error {np.sqrt(np.mean((predicted - test[:, -1]) ** 2)):.4f}"
                if name == "wine"
                else f"accuracy {np.mean(predicted * test[:, -1] > 0):.3f}"
            )
            print(f"  {fit:12} test loss {model.losses(x, test).mean():.4f}, {score}", flush=True)
