"""What `wall_clock` times for CVXPY with Clarabel: `script SEED SAMPLES [LEAN]`, or `demo SEED`."""

import sys

import cvxpy as cp
import numpy as np

from bench import formulations
from jaxrs.cli import market


def _posed(
    returns: np.ndarray, a: float, gamma: float, whole: np.ndarray, lean: bool = False
) -> tuple:
    margin, target = 0.1 * np.ptp(whole), cp.Parameter()
    z0 = formulations.empirical_portfolio(returns, a)[0].solve(solver="CLARABEL")
    ends = whole.min() - margin, whole.max() + margin
    return z0, target, *formulations.portfolio(returns, a, gamma, *ends, target, lean)


def script(seed: int, samples: int, lean: bool = False) -> None:
    """Prints `k`, or NaN where Clarabel gives up."""
    returns = np.random.default_rng(seed).normal(0.1, 0.2, (samples, 8))
    z0, target, problem, _ = _posed(returns, 2.0, 3.0, returns, lean)
    target.value = z0 + 0.01
    try:
        print(problem.solve(solver="CLARABEL"))
    except cp.SolverError:
        print(np.nan)


def demo(seed: int) -> None:
    """Five folds of 23 targets, each fold parsed once. A failure costs only its own time."""
    returns, failed = market.draw(100, seed), 0
    for fold in range(5):
        training = np.delete(returns, slice(20 * fold, 20 * fold + 20), axis=0)
        z0, target, problem, _ = _posed(training, 4.0, 8.0, returns, lean=True)
        for margin in np.geomspace(1, 1e-4, 23):
            target.value = z0 + margin
            try:
                problem.solve(solver="CLARABEL")
            except cp.SolverError:
                failed += 1
    print(failed)


if __name__ == "__main__":
    {"script": script, "demo": demo}[sys.argv[1]](*map(int, sys.argv[2:]))
