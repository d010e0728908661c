"""How do time and memory grow with the samples and the assets? It runs on any device."""

from pathlib import Path

import jax
import numpy as np

import jaxrs
from bench import common
from jaxrs.cli import market
from jaxrs.conic.status import require_solved

_DRAWS, _MARGIN = 3, 0.02
_FIELDS = ("seconds", "iterations", "MB of buffers", "MB in the process")


def _solve(model: jaxrs.Model, tol: float) -> tuple[jax.Array, ...]:
    found = jaxrs.satisfice(model, jaxrs.empirical(model).value + _MARGIN, tol=tol)
    return found.k, found.status, found.iterations


def measure(samples: int, assets: int) -> list[float]:
    """Means over some draws. The last answer is checked against one at a tighter tolerance."""
    tables = (
        np.hstack([market.draw(samples, 100 * draw + i) for i in range(assets // 8)])
        for draw in range(_DRAWS)
    )
    models = [common.model_of(table, 2.0, 3.0, -0.8, 0.5) for table in tables]
    solve, rows = common.compiled(_solve, models[0], 1e-6), []
    for model in models:
        repeats = 3 if samples < 5000 else 1
        (k, status, iterations), seconds = common.timed(lambda m=model: solve(m, 1e-6), repeats)
        require_solved(status, "A timed solve")
        rows.append((seconds, int(iterations)))
    assert common.right(k, solve(model, 1e-8)[0])
    buffers = solve.memory_analysis().temp_size_in_bytes / 2**20
    return [*np.mean(rows, axis=0), buffers, common.peak_memory_mb()]


def main(data: Path | None) -> None:
    for sizes in (((100, 8), (100, 80)), ((1000, 8), (10_000, 8))):
        small, large = (np.array(common.in_new_process(measure, *size)) for size in sizes)
        names = [*(f"{samples} samples, {assets} assets" for samples, assets in sizes), "ratios"]
        for name, row in zip(names, (small, large, large / small), strict=True):
            figures = (f"{value:.4g} {field}" for value, field in zip(row, _FIELDS, strict=True))
            print(f"{name}: {', '.join(figures)}", flush=True)
