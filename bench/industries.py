"""How fast are 49 industries over 240 months?"""

from pathlib import Path

import numpy as np

import jaxrs
from bench import common, peers


def main(data: Path | None) -> None:
    samples = common.french_table(
        data, "49_Industry_Portfolios_user_trimmed.CSV", "--last", "240"
    ).to_numpy()
    arguments = (samples, 4.0, 7.0, samples.min() - 0.1, samples.max() + 0.1)
    model = common.model_of(*arguments)
    tau = float(jaxrs.empirical(model).value) + 0.002
    solve = common.compiled(jaxrs.satisfice, model, tau)
    found, seconds = common.timed(lambda: solve(model, tau))
    print(f"jaxrs: {seconds:.2f} s, {found.iterations} iterations, k = {found.k:.6f}", flush=True)
    peers.compare([(arguments, [tau])], np.array([common.all_solved(found).k]), seconds)
