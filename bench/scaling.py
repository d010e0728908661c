"""How do time and memory grow with the samples and the assets? It runs on any device."""

from pathlib import Path

import numpy as np

import jaxrs
from bench import common
from jaxrs.cli import market

_DRAWS, _MARGIN = 3, 0.02
_FIELDS = ("seconds", "iterations", "MB of buffers", "MB in the process")


def measure(samples: int, assets: int) -> list[float]:
    """Means over some draws. Each answer is checked against one at a hundredth of the tolerance."""
    models = [
        common.model_of(
            np.hstack([market.draw(samples, 100 * draw + i) for i in range(assets // 8)]),
            *(2.0, 3.0, -0.8, 0.5),
        )
        for draw in range(_DRAWS)
    ]
    solve = common.compiled(
        lambda m, tau, tol: jaxrs.satisfice(m, tau, tol=tol), models[0], 0.0, 0.1
    )
    rows = []
    for model in models:
        tau = float(common.all_solved(jaxrs.empirical(model)).value) + _MARGIN
        found, seconds = common.timed(
            lambda m=model, t=tau: solve(m, t, 1e-6), 3 if samples < 5000 else 1
        )
        k, iterations = float(common.all_solved(found).k), int(found.iterations)
        del found  # its warm start would count towards the next solve's memory
        assert common.right(k, common.all_solved(solve(model, tau, 1e-8)).k)
        rows.append((seconds, iterations))
    buffers = solve.memory_analysis().temp_size_in_bytes / 2**20
    return [*np.mean(rows, axis=0), buffers, common.peak_memory_mb()]


def main(data: Path | None) -> None:
    for sizes in (((100, 8), (100, 80)), ((1000, 8), (10_000, 8))):
        small, large = (np.array(common.in_new_process(measure, *size)) for size in sizes)
        names = [*(f"{samples} samples, {assets} assets" for samples, assets in sizes), "ratios"]
        for name, row in zip(names, (small, large, large / small), strict=True):
            figures = (f"{value:.4g} {field}" for value, field in zip(row, _FIELDS, strict=True))
            print(f"{name}: {', '.join(figures)}", flush=True)
