"""How fast is one portfolio solve? The median over the reference cases."""

from pathlib import Path

import numpy as np

import jaxrs
from bench import common, peers


def main(data: Path | None) -> None:
    samples, lo, hi, cases = common.portfolio_cases(data)
    arguments = [(samples, case["a"], case["gamma"], lo, hi) for case in cases]
    solve = common.compiled(jaxrs.satisfice, common.model_of(*arguments[0]), 0.0)
    times, iterations = [], []
    for case, each in zip(cases, arguments, strict=True):
        model = common.model_of(*each)
        found, seconds = common.timed(lambda m=model, c=case: solve(m, c["tau"]), 3)
        assert common.right(common.all_solved(found).k, case["k"])
        times.append(seconds)
        iterations.append(int(found.iterations))
    print(
        f"jaxrs: median {np.median(times):.3f} s, {np.median(iterations):.0f} iterations, all right"
    )
    groups = [(each, [case["tau"]]) for case, each in zip(cases, arguments, strict=True)]
    peers.compare(groups, np.array([case["k"] for case in cases]), np.median(times), np.median)
