"""How fast is the semidefinite regression on 300 samples of 12 numbers?"""

from pathlib import Path

import numpy as np

import jaxrs
from bench import common, formulations, peers


def main(data: Path | None) -> None:
    random = np.random.default_rng(0)
    features = random.uniform(-1, 1, (300, 11))
    targets = features @ random.uniform(-0.5, 0.5, 11) + 0.3 * random.normal(size=300)
    z = np.column_stack([features, targets])
    radius = 1.2 * np.linalg.norm(z, axis=1).max()
    model = jaxrs.models.regression(
        features, targets, jaxrs.losses.Quadratic(), support=jaxrs.Ball(0.0, radius)
    )
    tau = 1.5 * float(jaxrs.empirical(model).value)
    solve = common.compiled(jaxrs.satisfice, model, tau)
    found, ours = common.timed(lambda: solve(model, tau), 3)
    print(f"jaxrs     {ours:6.3f} s, {common.all_solved(found).iterations} iterations")
    program = peers.standard(formulations.ball_regression(z, np.zeros(12), radius, tau))
    for name, answer in (
        ("Clarabel", peers.by_clarabel(program)),
        ("SCS", peers.by_scs(program, 1e-5, 20)),
    ):
        print(
            f"{name:9} {answer.seconds:6.3f} s, {answer.seconds / ours:.1f} times ours, "
            f"differs by {abs(answer.value / found.k - 1):.0e}"
        )
