"""How fast is lot-sizing from 10 to 100 nodes?"""

from pathlib import Path

import jaxrs
from bench import common, formulations, peers
from jaxrs.cli.experiments import network

_LIMIT = 30.0  # seconds, for SCS and HiGHS


def ours(nodes: int) -> tuple[float, float]:
    model, tau = jaxrs.models.lot_sizing(*network(nodes, 0)), 60.0 * nodes
    solve = common.compiled(jaxrs.satisfice, model, tau)
    found, seconds = common.timed(lambda: solve(model, tau))
    print(
        f"{nodes} nodes: jaxrs {seconds:.2f} s, {common.all_solved(found).iterations} iterations, k = {found.k:.6f}",
        flush=True,
    )
    return float(found.k), seconds


def main(data: Path | None) -> None:
    for nodes in (10, 30, 50):
        k, seconds = ours(nodes)
        problem = formulations.lot_sizing(*network(nodes, 0), 60.0 * nodes)
        program = peers.standard(problem)
        answers = {
            "Clarabel": peers.by_clarabel(program),
            "SCS": peers.by_scs(program, 1e-5, _LIMIT),
        }
        value = problem.solve(solver="HIGHS", time_limit=_LIMIT)
        answers["HiGHS"] = peers.Answer(problem.status, value, 0, problem.solver_stats.solve_time)
        for name, answer in answers.items():
            print(
                f"  {name:9} {answer.seconds:6.2f} s, {answer.seconds / seconds:.1f} times ours, "
                f"differs by {abs(answer.value / k - 1):.0e}",
                flush=True,
            )
    ours(100)
    print(f"peak memory of this process: {common.memory_mb('VmHWM'):.0f} MB")
