"""How do time and memory grow with the samples and the assets?"""

from pathlib import Path

import numpy as np

import jaxrs
from bench import common
from jaxrs.cli import market


def measure(samples: int, assets: int) -> list[float]:
    returns = np.hstack([market.draw(samples, seed) for seed in range(assets // 8)])
    model = common.model_of(returns, 2.0, 3.0, -0.8, 0.5)
    solve = common.compiled(lambda m: jaxrs.satisfice(m, jaxrs.empirical(m).value + 0.02), model)
    found, seconds = common.timed(lambda: solve(model), 1 if samples > 1000 else 2)
    buffers = solve.memory_analysis().temp_size_in_bytes / 2**20  # type: ignore[attr-defined]
    return [seconds, int(common.all_solved(found).iterations), buffers, common.memory_mb("VmHWM")]


def main(data: Path | None) -> None:
    for sizes in (((1000, 8), (10_000, 8)), ((100, 8), (100, 80))):
        small, large = (
            np.array(common.in_new_process(__name__, f"measure{size}")) for size in sizes
        )
        for size, row in zip(sizes, (small, large), strict=True):
            print(
                "{} samples, {} assets: {:.2f} s, {:.0f} iterations, buffers {:.0f} MB, process {:.0f} MB".format(
                    *size, *row
                )
            )
        print(
            "ratios: time {:.1f}, iterations {:.1f}, buffers {:.1f}, process {:.1f}".format(
                *large / small
            ),
            flush=True,
        )
