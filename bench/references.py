"""The paper's portfolios, drawn from a seed and solved by Clarabel, for tests and benchmarks."""

import functools
import itertools
import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from bench import formulations
from jaxrs.cli import market

_SETTINGS = {"solver": "CLARABEL", "max_step_fraction": 0.9}


def _solved(problem: cp.Problem, x: cp.Variable) -> tuple[float, np.ndarray]:
    with warnings.catch_warnings(action="ignore"):
        problem.solve(**_SETTINGS)
    if problem.status != cp.OPTIMAL:
        raise cp.SolverError(problem.status)
    return problem.value, x.value


def _case(samples: np.ndarray, lo: float, hi: float, a: float, gamma: float, margin: float) -> dict:
    z0, target = _solved(*formulations.empirical_portfolio(samples, a))[0], cp.Parameter()
    problem, x = formulations.portfolio(samples, a, gamma, lo, hi, target, lean=True)
    step, found = margin / 50, []
    for side in (-1, 1, 0):
        target.value = z0 + margin + side * step
        found.append(_solved(problem, x))
    (_, behind), (_, ahead), (k, middle) = found
    case = {"a": a, "gamma": gamma, "z0": z0, "tau": z0 + margin, "k": k}
    case["dk_dtau"] = -float(problem.constraints[1].dual_value)
    # The central difference is a reference only where the two one-sided ones agree.
    if np.linalg.norm(ahead - 2 * middle + behind) < 0.02 * np.linalg.norm(ahead - behind):
        case["dx_dtau"] = (ahead - behind) / (2 * step)
    return case


@functools.cache
def portfolios(count: int) -> dict[str, Any]:
    """The first cases of a shuffled grid that Clarabel can solve."""
    samples, cases = market.draw(100, 0), []
    lo, hi = samples.min() - 0.1, samples.max() + 0.1
    grid = list(itertools.product((1, 2, 4, 6), (1, 3, 6, 8), (0.005, 0.01, 0.04, 0.07)))
    for settings in np.random.default_rng(0).permutation(grid):
        try:
            cases.append(_case(samples, lo, hi, *settings))
        except cp.SolverError:
            continue
        if len(cases) == count:
            break
    return {"samples": samples, "lo": lo, "hi": hi, "cases": cases}
