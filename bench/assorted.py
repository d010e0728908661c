"""Twenty small models, as a researcher might try them: `python -m bench.assorted JOB SEED`.

For each one it prints a line of JSON, with the seconds since the job began. Each job imports only its
own library.
"""

import json
import sys
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

_KINDS = ["exponential", "square", "hinge", "huber", "logexp"]
KINDS = [*(_KINDS * 3)[:12], *["cvar", "quantile"] * 2, *["newsvendor"] * 4]
ENDLESS = "huber", "logexp"  # on all of space; the others are on a box
_MARGIN, _TAIL, _AVERSION, _BOUND = 0.02, 0.2, 2.0, 2.0


class Case(NamedTuple):
    kind: str
    z: np.ndarray
    gamma: float
    prices: np.ndarray

    @property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        return self.z.min(axis=0) - 0.1, self.z.max(axis=0) + 0.1


def cases(seed: int) -> Iterator[Case]:
    random = np.random.default_rng(seed)
    for i, kind in enumerate(KINDS):
        count, n = random.integers(30, 121), random.integers(3, 13)
        z = random.normal(0.08, 0.2, (count, n))
        if kind in ("square", "huber", "quantile"):
            z[:, -1] += z[:, :-1] @ random.uniform(-1, 1, n - 1)
        gamma = (n, 1, 2)[i % 3] if kind in _KINDS else n
        yield Case(kind, z + (kind == "newsvendor"), gamma, random.uniform(1.5, 3, n))


def _model(case: Case) -> Any:
    import jax.numpy as jnp

    import jaxrs
    from jaxrs import losses, models

    kind, z, gamma, prices = case
    n, box = z.shape[1], jaxrs.Box(*case.box)
    penalty = {n: jaxrs.L1(), 1: jaxrs.LInf()}.get(gamma) or jaxrs.Budgeted(gamma)
    support = jaxrs.Reals(n) if kind in ENDLESS else box
    cube = jaxrs.Box(np.full(n, -_BOUND), _BOUND)
    if kind == "exponential":
        return models.portfolio(z, _AVERSION, penalty, support)
    if kind in ("square", "huber"):
        loss = losses.Quadratic() if kind == "square" else losses.Huber(0.2)
        return models.regression(z[:, :-1], z[:, -1], loss, penalty, support, bound=_BOUND)
    if kind == "cvar":
        return models.cvar(z, 1 - _TAIL, support=box)
    evaluation = {
        "hinge": lambda: jaxrs.Composite(losses.SquaredHinge(), lambda x, z: 1 - x @ z),
        "logexp": lambda: jaxrs.Composite(losses.LogExp(), lambda x, z: -x @ z),
        "quantile": lambda: jaxrs.MaxAffine(
            lambda x, z: jnp.array([_TAIL, _TAIL - 1]) * (x[:-1] @ z[:-1] + x[-1] - z[-1])
        ),
        "newsvendor": lambda: jaxrs.Recourse(
            np.vstack([np.eye(n)] * 2), prices, lambda x, z: -jnp.append(x, z), cost=jnp.sum
        ),
    }[kind]()
    return jaxrs.Model(evaluation, z, cube, support, penalty)


def ours(seed: int, gradients: bool = False) -> Iterator[dict[str, Any]]:
    import jax

    import jaxrs

    jax.config.update("jax_enable_x64", True)
    compiled: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, _, **about: compiled.extend(
            [about["fun_name"]] * ("backend_compile" in event)
        )
    )
    for model in map(_model, cases(seed)):
        plain = jaxrs.empirical(model)
        found = jaxrs.satisfice(model, tau := float(plain.value) + _MARGIN)
        assert plain.status == found.status == jaxrs.Status.SOLVED
        if gradients:
            slope = jax.grad(lambda tau, model=model: jaxrs.satisfice(model, tau).x[0])(tau)
            assert np.isfinite(slope)
        solvers = sum(name.startswith(("jit(run_", "jit(_tangents_")) for name in compiled)
        yield {"z0": float(plain.value), "k": float(found.k), "solvers": solvers}


def _by_cvxpy(case: Case) -> tuple[float, float]:
    """`Z0` and `k`. A loss that is not Lipschitz takes the paper's rule, with three coefficients."""
    import cvxpy as cp

    from bench import formulations

    (kind, z, gamma, prices), (lo, hi) = case, case.box
    x, k = cp.Variable(z.shape[1]), cp.Variable(nonneg=True)
    rows = [cp.sum(x) == 1, x >= 0] if kind in ("exponential", "cvar") else [cp.abs(x) <= _BOUND]
    slope, level = (
        (cp.hstack([x[:-1], -1]), x[-1]) if kind in ("square", "huber", "quantile") else (-x, 0)
    )
    level, t = 1 if kind == "hinge" else level, cp.Variable()
    w = z @ slope + level
    if kind in ("cvar", "quantile"):
        pieces = [(0 * x, t), (slope / _TAIL, t - t / _TAIL)]
        pieces = pieces if kind == "cvar" else [(a * slope, a * level) for a in (_TAIL, _TAIL - 1)]
        mean, worst = (formulations.worst_maximum(pieces, z, lo, hi, each) for each in (None, k))
    elif kind == "newsvendor":
        mean, worst = (formulations.worst_newsvendor(x, prices, z, lo, each) for each in (None, k))
    else:
        atoms = {
            "square": cp.square(w),
            "hinge": cp.square(cp.pos(w)),
            "huber": cp.huber(w, 0.2) / 2,
        }
        atoms |= {"logexp": cp.logistic(w), "exponential": (cp.exp(_AVERSION * w) - 1) / _AVERSION}
        mean = worst = cp.mean(atoms[kind])
    z0, more = cp.Problem(cp.Minimize(mean), rows).solve(solver="CLARABEL"), []
    if kind in ENDLESS:
        steepest = (0.2 if kind == "huber" else 1) * cp.abs(slope)
        more = [steepest <= k, cp.sum(steepest) <= gamma * k]
    elif kind in _KINDS:
        reach = np.maximum(-lo, hi)
        ends = (-hi.max(), -lo.min()) if kind == "exponential" else (0, _BOUND * (reach.sum() + 1))
        worst, more = formulations.dual_rule(kind, _AVERSION, ends, slope, w, z, lo, hi, gamma, k)
    problem = cp.Problem(cp.Minimize(k), [*rows, *more, worst <= z0 + _MARGIN])
    try:
        return z0, problem.solve(solver="CLARABEL")
    except cp.SolverError:
        return z0, np.nan


def theirs(seed: int) -> Iterator[dict[str, Any]]:
    return (dict(zip(("z0", "k"), _by_cvxpy(case), strict=True)) for case in cases(seed))


if __name__ == "__main__":
    began = time.perf_counter()
    jobs = {"ours": ours, "cvxpy": theirs, "gradients": lambda s: ours(s, True)}
    for line in jobs[sys.argv[1]](int(sys.argv[2])):
        print(json.dumps({**line, "seconds": time.perf_counter() - began}))
