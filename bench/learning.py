"""How well does each derivative teach a predictor to choose three items of ten?"""

import runpy
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import moreau
import numpy as np
from cvxpylayers.jax import CvxpyLayer

from bench import common


def main(data: Path | None) -> None:
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples/choose_three.py"))
    regret, train, inputs = example["regret"], example["train"], example["INPUTS"][0]
    smoothed = moreau.IPMSettings(diff_method="smoothed", diff_smoothing_mu=0.1)
    settings = {"solver": "ipm", "ipm_settings": smoothed}
    layers: dict[str, Any] = {
        "jaxrs, `smoothing=0.1`": example["chooser"](smoothing=0.1),
        "jaxrs, the plain derivative": example["chooser"](),
        "Moreau, smoothed at 0.1": example["chooser"](
            CvxpyLayer, solver="MOREAU", solver_args=settings
        ),
    }
    rows = [["no training", f"{regret(example['FIRST']):.3f}", ""]]
    for name, layer in layers.items():
        jax.block_until_ready(train(layer, 1))
        weights, seconds = common.timed(lambda layer=layer: train(layer, 40))
        rows.append([name, f"{regret(weights):.3f}", f"{seconds:.1f} s"])
    fit = jnp.asarray(np.linalg.lstsq(inputs, example["VALUES"][0])[0])
    rows.append(["a fit by squared error", f"{regret(fit):.3f}", ""])
    common.table(["training", "regret", "40 steps, after compilation"], rows)
