"""Are statuses true in awkward units? Programs and models beside Clarabel and SCS.

A peer's "almost" or "inaccurate" counts as unfinished here, as one of ours does.
"""

import itertools
from collections import Counter
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np

import jaxrs
from bench import peers
from tests import awkward, awkward_composites, awkward_models

_PROGRAMS, _MODELS, _COMPOSITES = 500, 45, 10  # of each family
_PDHG_STEPS = 20_000
_CLAIMS = {cp.OPTIMAL: "SOLVED", cp.INFEASIBLE: "INFEASIBLE", cp.UNBOUNDED: "UNBOUNDED"}


def _programs(tally: Counter[Any]) -> None:
    for family in awkward.FAMILIES:
        cones = awkward.cones_of(family)
        sizes = {"z": cones[0].rows, "l": cones[1].rows, "q": [], "s": [], "ep": 0}
        sizes |= {"q": [3, 4], "ep": 2} if family == "conic" else {}
        for seed in range(_PROGRAMS):
            case = awkward.draw(family, seed)
            program = jaxrs.ConeProgram(**case.data, cones=cones)
            standard = peers.Standard(**case.data, cones=sizes)
            for method, limit in (("admm", None), ("pdhg", _PDHG_STEPS)):
                found = jaxrs.solve(program, method, max_iter=limit)
                status = jaxrs.Status(int(found.status)).name
                tally["programs", method, awkward.judge(case, status, float(found.objective))] += 1
            for name, answer in (
                ("Clarabel", peers.by_clarabel(standard)),
                ("SCS", peers.by_scs(standard, seconds=0.05)),
            ):
                status = answer.status.upper() if answer.sure else "unfinished"
                tally["programs", name, awkward.judge(case, status, answer.value)] += 1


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
                tally["models", name, awkward_models.judge(case, *answer)] += 1


def main(data: Path | None) -> None:
    for kind, run in (("programs", _programs), ("models", _models)):
        run(tally := Counter())
        for name in ("admm", "pdhg", "Clarabel", "SCS"):
            counts = (
                f"{tally[kind, name, word]} {word}" for word in ("right", "unfinished", "false")
            )
            print(f"{kind:8} {name:8} {', '.join(counts)}", flush=True)
    cases = itertools.product(
        awkward_composites.RESCALED, awkward_composites.NORMS, range(_COMPOSITES)
    )
    exact = Counter(
        word for loss, norm, seed in cases for word in awkward_composites.verdicts(seed, loss, norm)
    )
    print(f"the exact rule: {dict(exact)}")
