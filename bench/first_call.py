"""How long does the first call take, with compilation, and does the command reuse it?"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax

import jaxrs
from bench import common
from jaxrs.cli import market


def measure(field: str | None) -> float:
    """Seconds to build a model and solve it, with the gradient in the target of a field if named."""

    def solve(tau: float) -> jaxrs.Decision:
        return jaxrs.satisfice(common.model_of(market.draw(100, 0), 2.0, 3.0, -0.8, 0.5), tau)

    def first(tau: float) -> tuple[jax.Array, jaxrs.Decision]:
        found = solve(tau)
        return getattr(found, field).ravel()[0], found

    call = (lambda tau: (None, solve(tau))) if field is None else jax.grad(first, has_aux=True)
    (_, found), seconds = common.timed(lambda: call(-0.1))
    common.all_solved(found)
    return seconds


def main(data: Path | None) -> None:
    for field in (None, "k", "x"):
        times = [common.in_new_process(measure, field) for _ in range(3)]
        name = "satisfice" if field is None else f"with the gradient of {field}"
        print(f"{name}: {', '.join(f'{t:.1f}' for t in sorted(times))} s", flush=True)
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-m", "jaxrs", "demo", "--tau", "0"]
        environment = {**os.environ, "XDG_CACHE_HOME": cache}
        for run in ("first", "second"):
            _, seconds = common.timed(
                lambda: subprocess.run(command, env=environment, check=True, capture_output=True)
            )
            print(f"jaxrs demo --tau 0, {run} run: {seconds:.1f} s", flush=True)
