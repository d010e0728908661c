"""Which public instances does each method get right, beside SCS and Clarabel?"""

import json
from collections import Counter
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.sparse

import jaxrs
from bench import common, peers

# A peer's "almost" or "inaccurate" counts as the claim; one of ours does not.
_CLAIMS = ("solved", "infeasible", "unbounded")


def load(path: Path) -> tuple[peers.Standard, float]:
    file = np.load(path)
    m, n = file["b"].size, file["c"].size
    A, P = (
        scipy.sparse.coo_array(
            (file[f"{name}_data"], (file[f"{name}_row"], file[f"{name}_col"])), shape=shape
        )
        for name, shape in (("A", (m, n)), ("P", (n, n)))
    )
    return peers.Standard(A, file["b"], file["c"], P, json.loads(str(file["cones"]))), float(
        file["offset"]
    )


def by_jaxrs(data: peers.Standard, method: str, compilation: list[float]) -> peers.Answer:
    program = data.program()
    compilation.append(common.timed(lambda: jaxrs.solve(program, method, max_iter=1))[1])
    found, seconds = common.timed(lambda: jaxrs.solve(program, method))
    status = jaxrs.Status(int(found.status)).name.lower()
    return peers.Answer(status, float(found.objective), int(found.iterations), seconds)


def main(data: Path | None) -> None:
    index = common.needed(data, "problems/index.json")
    tally: Counter[Any] = Counter()
    costs: dict[str, list[tuple[int, float]]] = {}
    compilation: list[float] = []
    for entry in json.loads(index.read_text()):
        program, offset = load(index.with_name(f"{entry['name']}.npz"))
        methods = ["auto"] if entry["large"] else ["admm", "pdhg"]
        answers = {method: by_jaxrs(program, method, compilation) for method in methods}
        answers |= {"SCS": peers.by_scs(program), "Clarabel": peers.by_clarabel(program)}
        for name, answer in answers.items():
            optimum, error = entry["optimum"], 0.0
            if optimum is not None:
                error = abs(answer.value + offset - optimum) / max(1, abs(optimum))
            good = answer.status == entry["status"] and error <= common.ACCURACY
            verdict = "right" if good else "off" if answer.status in _CLAIMS else "unfinished"
            tally["large" if entry["large"] else "small", name, verdict] += 1
            if not entry["large"]:
                costs.setdefault(name, []).append((answer.iterations, answer.seconds))
            print(
                f"{entry['name']:18} {name:9} {answer.status:11} error {error:7.0e} "
                f"{answer.iterations:7} iterations {answer.seconds:8.3f} s  {verdict}",
                flush=True,
            )
        jax.clear_caches()
    for key, count in sorted(tally.items()):
        print(*key, count)
    for name, rows in costs.items():
        iterations, seconds = np.median(rows, axis=0)
        print(f"small {name}: medians of {iterations:.0f} iterations and {seconds:.2g} s")
    ratios = [
        ours / theirs for (_, ours), (_, theirs) in zip(costs["admm"], costs["SCS"], strict=True)
    ]
    print(f"small admm: median time over SCS's {np.median(ratios):.1f}")
    print(f"median compilation: {np.median(compilation):.1f} s")
