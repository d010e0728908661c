"""Are statuses true in awkward units? Programs and models beside Clarabel and SCS.

A peer's "almost" or "inaccurate" counts as unfinished here, as one of ours does.
"""

import functools
import itertools
from collections import Counter
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np

import jaxrs
from bench import peers
from jaxrs_kernels import symmetric
from tests import awkward, awkward_composites, awkward_models, tiny

_PROGRAMS, _TINY, _MODELS, _COMPOSITES = 500, 100, 45, 10  # of each family
_PDHG_STEPS = 20_000
_CLAIMS = {cp.OPTIMAL: "SOLVED", cp.INFEASIBLE: "INFEASIBLE", cp.UNBOUNDED: "UNBOUNDED"}


def _sizes(cones: list[Any]) -> dict[str, Any]:
    """Under SCS's keys."""

    def of(kind: type) -> list[Any]:
        return [cone for cone in cones if isinstance(cone, kind)]

    zero, linear, round_, matrices = (
        [cone.rows for cone in of(kind)]
        for kind in (jaxrs.Zero, jaxrs.Nonneg, jaxrs.SOC, jaxrs.PSD)
    )
    curved = {"ep": len(of(jaxrs.Exp)), "p": [float(cone.alpha) for cone in of(jaxrs.Power)]}
    orders = list(map(symmetric.order_of, matrices))
    return {"z": sum(zero), "l": sum(linear), "q": round_, "s": orders, **curved}


def _programs(source: Any, families: Any, count: int, tally: Counter[Any]) -> None:
    for family in families:
        cones = source.cones_of(family)
        sizes = _sizes(cones)
        for seed in range(count):
            case = source.draw(family, seed)
            program = jaxrs.ConeProgram(**case.data, cones=cones)
            standard = peers.Standard(**case.data, cones=sizes)
            for method, limit in (("admm", None), ("pdhg", _PDHG_STEPS)):
                found = jaxrs.solve(program, method, max_iter=limit)
                status = jaxrs.Status(int(found.status)).name
                tally[method, awkward.judge(case, status, float(found.objective))] += 1
            for name, answer in (
                ("Clarabel", peers.by_clarabel(standard)),
                ("SCS", peers.by_scs(standard, seconds=0.05)),
            ):
                status = answer.status.upper() if answer.sure else "unfinished"
                tally[name, awkward.judge(case, status, answer.value)] += 1


def _by_peer(case: awkward_models.Case, **settings: Any) -> tuple[str, float]:
    problem = awkward_models.program(
        case.plain, case.question, *case.parameter or [None], case.units, case.origins
    )
    try:
        value = problem.solve(**settings)
    except cp.SolverError:
        return "unfinished", np.nan
    return _CLAIMS.get(problem.status, "unfinished"), value


def _models(tally: Counter[Any]) -> None:
    for family in awkward_models.FAMILIES:
        for seed in range(_MODELS):
            case = awkward_models.draw(family, seed)
            answers = {
                "admm": awkward_models.answer(case)[:2],
                "pdhg": awkward_models.answer(case, method="pdhg", max_iter=_PDHG_STEPS // 4)[:2],
                "Clarabel": _by_peer(case, solver="CLARABEL"),
                "SCS": _by_peer(case, solver="SCS", eps=1e-6, time_limit_secs=0.1),
            }
            for name, answer in answers.items():
                tally[name, awkward_models.judge(case, *answer)] += 1


def main(data: Path | None) -> None:
    runs = {
        "programs": functools.partial(_programs, awkward, awkward.FAMILIES, _PROGRAMS),
        "tiny": functools.partial(_programs, tiny, tiny.KINDS, _TINY),
        "models": _models,
    }
    for kind, run in runs.items():
        run(tally := Counter())
        for name in ("admm", "pdhg", "Clarabel", "SCS"):
            counts = (f"{tally[name, word]} {word}" for word in ("right", "unfinished", "false"))
            print(f"{kind:8} {name:8} {', '.join(counts)}", flush=True)
    cases = itertools.product(
        awkward_composites.RESCALED, awkward_composites.NORMS, range(_COMPOSITES)
    )
    exact = Counter(
        word for loss, norm, seed in cases for word in awkward_composites.verdicts(seed, loss, norm)
    )
    print(f"the exact rule: {dict(exact)}")
