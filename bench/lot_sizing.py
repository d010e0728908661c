"""How fast is lot-sizing from 10 to 100 nodes?"""

from pathlib import Path

import jax

import jaxrs
from bench import common, formulations, peers
from jaxrs.cli.experiments import network


def ours(nodes: int) -> list[float]:
    model, tau = jaxrs.models.lot_sizing(*network(nodes, 0), rule="dual"), 60.0 * nodes
    solve, compilation = common.timed(lambda: jax.jit(jaxrs.satisfice).lower(model, tau).compile())
    found, seconds = common.timed(lambda: solve(model, tau), 2 if nodes < 100 else 1)
    k, iterations = float(common.all_solved(found).k), int(found.iterations)
    return [k, seconds, iterations, compilation, common.peak_memory_mb()]


def main(data: Path | None) -> None:
    for nodes in (10, 30, 50, 100):
        k, seconds, iterations, compilation, memory = common.in_new_process(ours, nodes)
        print(
            f"{nodes} nodes: jaxrs {seconds:.2f} s, {iterations} iterations, {memory:.0f} MB, "
            f"after {compilation:.0f} s of compilation",
            flush=True,
        )
        problem = formulations.lot_sizing(*network(nodes, 0), 60.0 * nodes)
        program = peers.standard(problem)
        answers = {"Clarabel": peers.by_clarabel(program)}
        if nodes < 100:
            # The others are stopped once they cannot be the fastest.
            limit = max(2.0, 2 * answers["Clarabel"].seconds)
            answers["SCS"] = peers.by_scs(program, 1e-5, limit)
            value = problem.solve(solver="HIGHS", time_limit=limit)
            answers["HiGHS"] = peers.Answer(
                problem.status, value, 0, problem.solver_stats.solve_time
            )
        for name, answer in answers.items():
            print(
                f"  {name:9} {answer.seconds:6.2f} s, {answer.seconds / seconds:.1f} times ours, "
                f"differs by {abs(answer.value / k - 1):.0e}",
                flush=True,
            )
