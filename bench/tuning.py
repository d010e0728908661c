"""Does `tune` beat a logarithmic grid of 32 targets, in loss and in time?"""

from pathlib import Path

import numpy as np

import jaxrs
from bench import common
from jaxrs.cli import market


def contest(seed: int, a: float, gamma: float, report: bool) -> None:
    model = jaxrs.models.portfolio(market.draw(100, seed), a, jaxrs.Budgeted(gamma))
    held_out = market.draw(200, 100 + seed)

    def grid() -> float:
        taus = jaxrs.empirical(model).value + np.geomspace(1e-4, 0.3, 32)
        decisions = (common.all_solved(jaxrs.satisfice(model, tau)) for tau in taus)
        return min(float(model.losses(found.x, held_out).mean()) for found in decisions)

    tuned, seconds = common.timed(lambda: jaxrs.tune(model, validation=held_out))
    best, grid_seconds = common.timed(grid)
    if report:
        print(
            f"a = {a}, Γ = {gamma}: tune {seconds:.2f} s, grid {grid_seconds:.2f} s, ratio "
            f"{grid_seconds / seconds:.2f}; loss less the grid's best {tuned.validation_loss - best:+.1e}",
            flush=True,
        )


def scales(seed: int) -> None:
    """Tuned scales beside the target alone, on the validation set and on a third sample."""
    model = jaxrs.models.portfolio(market.draw(100, seed), 4.0, jaxrs.Budgeted(3), rule="tight")
    held_out, untouched = market.draw(200, 100 + seed), market.draw(100_000, 200 + seed)
    plain, scaled = (jaxrs.tune(model, validation=held_out, scale=each) for each in (False, True))
    tests = [float(model.losses(found.x, untouched).mean()) for found in (plain, scaled)]
    print(
        f"scales less target alone: validation {scaled.validation_loss - plain.validation_loss:+.1e}, "
        f"third sample {tests[1] - tests[0]:+.1e}",
        flush=True,
    )


def main(data: Path | None) -> None:
    print(f"first run, with compilation: {common.timed(lambda: contest(9, 2, 3, False))[1]:.0f} s")
    for seed, (a, gamma) in enumerate([(1, 3), (2, 8), (4, 1), (4, 6), (6, 3), (2, 3)]):
        contest(seed, a, gamma, True)
    for seed in range(6):
        scales(seed)
