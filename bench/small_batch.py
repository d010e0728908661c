"""What is the throughput on 1,024 small programs in one `vmap`?"""

from pathlib import Path
from typing import Any

import jax
import mpax
import numpy as np
import scipy.sparse

import jaxrs
from bench import common, peers
from tests.planted import planted

_COUNT, _VARIABLES = 1024, 30


def contest(sizes: dict[str, Any], quadratic: bool) -> None:
    cones = [
        jaxrs.Zero(sizes["z"]),
        jaxrs.Nonneg(sizes["l"]),
        *map(jaxrs.SOC, sizes["q"]),
        *[jaxrs.Exp()] * sizes["ep"],
    ]
    members = [planted(cones, _VARIABLES, seed, quadratic) for seed in range(_COUNT)]
    stacked = jax.tree.map(
        lambda *parts: jax.numpy.asarray(np.stack(parts)), *(data for data, _ in members)
    )
    expected = np.array([(d["c"] @ x - d["b"] @ y) / 2 for d, (x, y, _) in members])
    solve = common.compiled(
        jax.vmap(lambda d: jaxrs.solve(jaxrs.ConeProgram(**d, cones=cones))), stacked
    )
    found, ours = common.timed(lambda: solve(stacked), 3)

    def report(name: str, values: Any, seconds: float) -> None:
        print(
            f"{name:9} {_COUNT / seconds:7.0f} programs a second, {seconds / ours:5.2f} times our time, "
            f"{np.sum(common.right(values, expected))} right",
            flush=True,
        )

    report("jaxrs", np.where(found.status == jaxrs.Status.SOLVED, found.objective, np.nan), ours)
    print(f"          {np.mean(found.iterations):.0f} iterations on average")
    empty = np.zeros((_VARIABLES, _VARIABLES))
    programs = [
        peers.Standard(
            d["A"], d["b"], d["c"], scipy.sparse.csc_array(d["P"] if quadratic else empty), sizes
        )
        for d, _ in members
    ]
    answers = [peers.by_clarabel(program) for program in programs]
    report(
        "Clarabel", [answer.value for answer in answers], sum(answer.seconds for answer in answers)
    )
    report("Moreau", *peers.by_moreau(programs))
    if quadratic:
        return

    def by_mpax(d: dict[str, Any]) -> Any:
        z, free = sizes["z"], np.full(_VARIABLES, np.inf)
        parts = d["A"][:z], d["b"][:z], -d["A"][z:], -d["b"][z:]
        program = mpax.create_lp(d["c"], *parts, -free, free, use_sparse_matrix=False)
        return (
            d["c"]
            @ mpax.r2HPDHG(eps_abs=1e-6, eps_rel=1e-6, iteration_limit=5000)
            .optimize(program)
            .primal_solution
        )

    theirs = common.compiled(jax.vmap(by_mpax), stacked)
    report("MPAX", *common.timed(lambda: theirs(stacked)))


def main(data: Path | None) -> None:
    print("mixed cones, 60 dense rows, quadratic objective")
    contest({"z": 5, "l": 25, "q": [6, 6, 6], "s": [], "ep": 4}, True)
    print("linear programs, 80 dense rows")
    contest({"z": 5, "l": 75, "q": [], "s": [], "ep": 0}, False)
