"""The other solvers, through their own interfaces, with their solver time alone."""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import clarabel
import cvxpy as cp
import numpy as np
import scipy.sparse

import jaxrs
from bench import formulations
from bench.common import right, table

_BATCH = 32
# Slow settings, under which Clarabel gets through portfolios on which its defaults stall.
_CAUTIOUS = {
    "max_step_fraction": 0.8,
    "min_switch_step_length": 1e-3,
    "min_terminate_step_length": 1e-7,
    "equilibrate_enable": False,
    "static_regularization_constant": 1e-10,
    "time_limit": 60.0,
}
# Each group is a portfolio's arguments and its targets.
Groups = list[tuple[tuple[Any, ...], Any]]


class Standard(NamedTuple):
    """A cone program with SCS's cone keys and row order."""

    A: Any
    b: np.ndarray
    c: np.ndarray
    P: Any
    cones: dict[str, Any]

    def program(self) -> jaxrs.ConeProgram:
        k = self.cones
        cones = [jaxrs.Zero(k["z"]), jaxrs.Nonneg(k["l"]), *map(jaxrs.SOC, k["q"])]
        cones += [*map(jaxrs.PSD, k["s"]), *[jaxrs.Exp()] * k["ep"]]
        return jaxrs.ConeProgram(self.A, self.b, self.c, self.P if self.P.size else None, cones)


class Answer(NamedTuple):
    status: str  # "solved", "infeasible", "unbounded", or the solver's own word
    value: float
    iterations: int
    seconds: float
    sure: bool = True  # false for "almost" and "inaccurate"


def standard(problem: cp.Problem) -> Standard:
    data = problem.get_problem_data("SCS")[0]
    dims, n = data["dims"], data["c"].size
    cones = {"z": dims.zero, "l": dims.nonneg, "q": dims.soc, "s": dims.psd, "ep": dims.exp}
    P = data.get("P", scipy.sparse.csc_array((n, n)))
    return Standard(data["A"], data["b"], data["c"], P, cones)


def by_clarabel(data: Standard, **options: Any) -> Answer:
    k, order = data.cones, np.arange(data.b.size)
    start = k["z"] + k["l"] + sum(k["q"])
    for n in k["s"]:  # Clarabel takes the upper triangle by columns
        column, row = np.triu_indices(n)
        order[start : start + row.size] = start + np.lexsort((column, row))
        start += row.size
    cones = [clarabel.ZeroConeT(k["z"]), clarabel.NonnegativeConeT(k["l"])]
    cones += [*map(clarabel.SecondOrderConeT, k["q"]), *map(clarabel.PSDTriangleConeT, k["s"])]
    cones += [clarabel.ExponentialConeT()] * k["ep"] + [*map(clarabel.PowerConeT, k.get("p", []))]
    settings = clarabel.DefaultSettings()
    for name, value in {"verbose": False, **options}.items():
        setattr(settings, name, value)
    A = scipy.sparse.csc_matrix(scipy.sparse.csr_array(data.A)[order])
    P = scipy.sparse.triu(data.P, format="csc")
    found = clarabel.DefaultSolver(P, data.c, A, data.b[order], cones, settings).solve()
    names = {"Solved": "solved", "PrimalInfeasible": "infeasible", "DualInfeasible": "unbounded"}
    status = names.get(str(found.status).removeprefix("Almost"), str(found.status))
    return Answer(
        status, found.obj_val, found.iterations, found.solve_time, "Almost" not in str(found.status)
    )


def by_scs(data: Standard, eps: float = 1e-6, seconds: float = 5.0) -> Answer:
    import scs  # here, so that the other peers run without it

    matrices = {"A": scipy.sparse.csc_matrix(data.A), "P": scipy.sparse.triu(data.P, format="csc")}
    settings = {"eps_abs": eps, "eps_rel": eps, "time_limit_secs": seconds, "max_iters": 10**6}
    info = scs.SCS(
        {**matrices, "b": data.b, "c": data.c}, data.cones, verbose=False, **settings
    ).solve()["info"]
    seconds = (info["setup_time"] + info["solve_time"]) / 1e3
    return Answer(
        info["status"].split()[0],
        info["pobj"],
        info["iter"],
        seconds,
        "inaccurate" not in info["status"],
    )


def by_moreau(batch: list[Standard]) -> tuple[np.ndarray, float]:
    """Objectives and total time for programs of one pattern, in Moreau's threaded batch mode."""
    import moreau

    As, Ps = ([scipy.sparse.csr_array(getattr(d, name)) for d in batch] for name in "AP")
    k, (m, n) = batch[0].cones, As[0].shape
    cones = moreau.Cones(
        num_zero_cones=k["z"], num_nonneg_cones=k["l"], so_cone_dims=k["q"], num_exp_cones=k["ep"]
    )
    settings = moreau.Settings(batch_size=len(batch), device="cpu", verbose=False)
    solver = moreau.CompiledSolver(
        n, m, Ps[0].indptr, Ps[0].indices, As[0].indptr, As[0].indices, cones, settings
    )
    solver.setup(np.stack([P.data for P in Ps]), np.stack([A.data for A in As]))
    cs, bs = np.stack([d.c for d in batch]), np.stack([d.b for d in batch])
    began = time.perf_counter()
    xs = np.reshape(solver.solve(cs, bs).x, cs.shape)
    seconds = time.perf_counter() - began
    return np.array([x @ (d.c + d.P @ x / 2) for x, d in zip(xs, batch, strict=True)]), seconds


def moreau_through_cvxpy(problem: cp.Problem) -> tuple[float, float]:
    """CVXPY hands Moreau the cones in a form that it solves faster than the standard one."""
    began = time.perf_counter()
    try:
        return problem.solve(solver="MOREAU", warm_start=False), problem.solver_stats.solve_time
    except cp.SolverError:
        return np.nan, time.perf_counter() - began


def _cases(groups: Groups, lean: bool) -> Iterator[tuple[cp.Problem, Standard]]:
    """Each portfolio at each of its targets, for CVXPY and in the standard form."""
    for arguments, taus in groups:
        target = cp.Parameter(value=12345.0)  # easy to find again in the standard form
        problem, _ = formulations.portfolio(*arguments, target, lean)
        first = standard(problem)
        place = first.b == target.value
        for tau in taus:
            target.value = tau
            yield problem, first._replace(b=np.where(place, tau, first.b))


def _race(groups: Groups, lean: bool, batched: bool) -> tuple[dict[str, list[Any]], list[Standard]]:
    """Each peer's fragility and time for every target; NaN where it reports a failure."""
    results: dict[str, list[Any]] = {"Clarabel": [], "Moreau": []}
    programs = []
    for problem, program in _cases(groups, lean):
        answer = by_clarabel(program)
        results["Clarabel"].append(
            (answer.value if answer.status == "solved" else np.nan, answer.seconds)
        )
        results["Moreau"].append(moreau_through_cvxpy(problem))
        programs.append(program)
    if batched and len(programs) > 1:
        batches = [by_moreau(programs[i : i + _BATCH]) for i in range(0, len(programs), _BATCH)]
        results["Moreau, batch mode"] = [
            (value, seconds / len(values)) for values, seconds in batches for value in values
        ]
    return results, programs


def compare(
    groups: Groups, expected: np.ndarray, ours: float, summary: Any = np.sum, batched: bool = True
) -> None:
    """Print the peers beside our time. Their times include their failures, which are counted."""
    confirmed, rows = np.zeros(len(expected), bool), []
    for lean, form in ((False, "the paper's"), (True, "shorter")):
        race, programs = _race(groups, lean, batched)
        for name, results in race.items():
            values, times = np.array(results).T
            agree, failed = right(values, expected), np.isnan(values)
            confirmed |= agree
            timed = f"{summary(times):.3g} s", f"{summary(times) / ours:.1f}"
            rows.append([name, form, *timed, failed.sum(), np.sum(~agree & ~failed)])
    table(["peer", "formulation", "time", "over ours", f"failed, of {len(expected)}", "off"], rows)
    for i in np.flatnonzero(~confirmed):
        confirmed[i] = right(by_clarabel(programs[i], **_CAUTIOUS).value, expected[i])
    print(f"some peer confirms {confirmed.sum()} of our {len(expected)} answers to 1e-4")
