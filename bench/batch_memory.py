"""Does the memory of `jaxrs.batch` grow with the number of members?"""

from pathlib import Path

import jax
import numpy as np

import jaxrs
from bench import common
from bench.batch import one
from jaxrs.cli import market


def memory(count: int) -> float:
    """The process's peak for data sets of 10 × 8, less the inputs and the results."""
    returns = market.draw(10 * count, 0).reshape(count, 10, 8)
    found = common.all_solved(jaxrs.batch(one, returns, np.zeros(count)))
    return (
        common.peak_memory_mb() - sum(v.nbytes for v in jax.tree.leaves((returns, found))) / 2**20
    )


def main(data: Path | None) -> None:
    for count in (1000, 10_000):
        print(f"{count} data sets: {common.in_new_process(memory, count):.0f} MB", flush=True)
