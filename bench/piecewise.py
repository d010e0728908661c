"""How fast are CVaR and the newsvendor, beside the better of Clarabel and HiGHS on the shortest program?"""

from pathlib import Path
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import jaxrs
from bench import common, families, formulations

_LEVEL, _MOST_SECONDS = 0.95, 20.0


def _cvar(samples: int, n: int) -> tuple[jaxrs.Model, Any]:
    returns = families.factor_returns(samples, n, 0, 0.02)
    model = jaxrs.models.cvar(returns, _LEVEL)
    lo = np.asarray(model.support.bounds(n)[0])
    return model, lambda tau: formulations.cvar(returns, _LEVEL, lo, tau)


def _newsvendor(samples: int, n: int) -> tuple[jaxrs.Model, Any]:
    random = np.random.default_rng(0)
    demands = random.gamma(9, random.uniform(1, 3, n), (samples, n))
    prices = random.uniform(1.5, 3, n)
    stage = jaxrs.Recourse(
        np.vstack([np.eye(n)] * 2), prices, lambda x, z: -jnp.append(x, z), cost=jnp.sum
    )
    box = jaxrs.Box(0, 2 * demands.max(axis=0))

    def program(tau: float) -> cp.Problem:
        x, k = cp.Variable(n, nonneg=True), cp.Variable(nonneg=True)
        return cp.Problem(
            cp.Minimize(k), [formulations.worst_newsvendor(x, prices, demands, 0, k) <= tau]
        )

    return jaxrs.Model(stage, demands, box, box), program


def _row(build: Any, samples: int, n: int, raced: bool) -> list[Any]:
    model, program = build(samples, n)
    solve = common.compiled(lambda model, tau: jaxrs.satisfice(model, tau), model, 0.0)
    z0 = float(common.all_solved(jaxrs.empirical(model)).value)
    found, seconds = common.timed(lambda: solve(model, z0 + 0.1 * abs(z0)), 3 if raced else 1)
    k, times = float(common.all_solved(found).k), {}
    for name in ("CLARABEL", "HIGHS") if raced else ():
        problem = program(z0 + 0.1 * abs(z0))
        value = problem.solve(solver=name, time_limit=min([_MOST_SECONDS, *times.values()]))
        if problem.status == cp.OPTIMAL:
            assert common.right(k, value)
            times[name] = problem.solver_stats.solve_time
    best = min(times, key=times.__getitem__, default=None)
    memory = f"{solve.memory_analysis().temp_size_in_bytes / 1e6:.3g} MB"
    jax.clear_caches()
    name = f"{build.__name__[1:]}, {samples:,} × {n}"
    peer = best and f"{times[best] / seconds:.2g}, {best.title()}"
    return [name, seconds, int(found.iterations), memory, peer or ""]


def main(data: Path | None) -> None:
    sizes = {
        _cvar: [(750, 20), (7500, 20), (5000, 50)],
        _newsvendor: [(200, 12), (2000, 12), (1000, 50)],
    }
    rows = [
        _row(build, *size, i != 1) for build, each in sizes.items() for i, size in enumerate(each)
    ]
    common.table(
        ["model", "seconds", "iterations", "buffers", "the quicker peer's time over ours"], rows
    )
