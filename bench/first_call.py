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


def measure() -> list[float]:
    model = common.model_of(market.draw(100, 0), 2.0, 3.0, -0.8, 0.5)
    found, first = common.timed(lambda: jaxrs.satisfice(model, -0.1))
    common.all_solved(found)
    return [
        first,
        common.timed(lambda: jax.grad(lambda tau: jaxrs.satisfice(model, tau).x[0])(-0.1))[1],
    ]


def main(data: Path | None) -> None:
    first, more = common.in_new_process(__name__, "measure()")
    print(f"satisfice: {first:.1f} s; with the gradient of x: {first + more:.1f} s", flush=True)
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-m", "jaxrs", "demo", "--tau", "0"]
        environment = {**os.environ, "XDG_CACHE_HOME": cache}
        for run in ("first", "second"):
            _, seconds = common.timed(
                lambda: subprocess.run(command, env=environment, check=True, capture_output=True)
            )
            print(f"jaxrs demo --tau 0, {run} run: {seconds:.1f} s", flush=True)
