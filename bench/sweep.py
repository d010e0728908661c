"""How fast is a frontier of 32 targets?"""

from pathlib import Path

import numpy as np

import jaxrs
from bench import common, peers
from jaxrs.cli import market


def main(data: Path | None) -> None:
    samples = market.draw(100, 0)
    arguments = (samples, 4.0, 3.0, samples.min() - 0.1, samples.max() + 0.1)
    model = common.model_of(*arguments)
    taus = float(jaxrs.empirical(model).value) + np.geomspace(0.002, 0.1, 32)
    sweep = common.compiled(jaxrs.frontier, model, taus)
    found, seconds = common.timed(lambda: sweep(model, taus), 3)
    print(f"jaxrs: {seconds:.3f} s, {np.mean(found.iterations):.0f} iterations a target")
    peers.compare([(arguments, taus)], np.asarray(common.all_solved(found).k), seconds)
