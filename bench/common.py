"""Timing, checking, and the data that several benchmarks use."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxrs
from jaxrs.cli import returns
from jaxrs.cli.main import parser
from jaxrs.runtime.status import require_solved

ACCURACY = 1e-4


def timed(function: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    """The result, and the least time of some runs."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = jax.block_until_ready(function())
        times.append(time.perf_counter() - began)
    return result, min(times)


def compiled(function: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
    executable, seconds = timed(lambda: jax.jit(function).lower(*arguments).compile())
    print(f"compilation: {seconds:.1f} s", flush=True)
    return executable


def right(value: Any, expected: Any) -> Any:
    return np.abs(np.asarray(value) - expected) <= ACCURACY * np.maximum(1e-2, np.abs(expected))


def all_solved(result: Any) -> Any:
    require_solved(result.status, "A solve of this benchmark")
    return result


def table(heading: list[str], rows: list[list[Any]]) -> None:
    """Print a table as the manual has it."""
    lines = [
        [f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row] for row in rows
    ]
    print("", "| " + " | ".join(heading) + " |", "|---" * len(heading) + "|", sep="\n")
    print(*("| " + " | ".join(line) + " |" for line in lines), "", sep="\n", flush=True)


def process(store: str, *words: object, checkout: str | None = None) -> tuple[str, float]:
    """What a new interpreter prints, and its time from start to exit."""
    environment = {**os.environ, "JAXRS_CACHE_DIR": store}
    if checkout:
        environment["PYTHONPATH"] = os.pathsep.join([checkout, f"{checkout}/kernels"])
    command = [sys.executable, *map(str, words)]
    options = {"env": environment, "cwd": checkout, "capture_output": True, "check": True}
    return timed(lambda: subprocess.run(command, text=True, **options).stdout)


def needed(data: Path | None, name: str) -> Path:
    if data is None or not (data / name).exists():
        sys.exit(f"skipped: this benchmark needs {name} in the data folder")
    return data / name


def portfolio_cases(data: Path | None) -> tuple[np.ndarray, float, float, list[dict[str, Any]]]:
    """The returns, the support's ends and the cases: those in the data folder, or else seeded ones."""
    if data is not None and (data / "reference/portfolio.json").exists():
        content = json.loads((data / "reference/portfolio.json").read_text())
    else:
        from bench import references  # here, since it needs CVXPY

        content = references.portfolios(32)
    return np.array(content["samples"]), content["lo"], content["hi"], content["cases"]


def french_table(data: Path | None, name: str, *flags: str) -> Any:
    words = ["read", str(needed(data, f"csv/{name}")), "--percent", *flags]
    return returns.read(parser().parse_args(words)).table


def model_of(
    samples: np.ndarray, a: Any, gamma: Any, lo: float, hi: float, rule: str = "dual"
) -> jaxrs.Model:
    return jaxrs.models.portfolio(samples, a, jaxrs.Budgeted(gamma), jaxrs.Box(lo, hi), rule=rule)


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """The result of a call in a fresh interpreter, for compilation times and peak memory."""
    code = (
        "import jax, json; jax.config.update('jax_enable_x64', True); "
        f"from {function.__module__} import {function.__name__} as call; "
        f"print(json.dumps(call(*{arguments!r})))"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], stdout=subprocess.PIPE, check=True, text=True
    )
    return json.loads(done.stdout.splitlines()[-1])


def peak_memory_mb() -> float:
    """The most resident memory that this process has had. Linux only."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) / 1024
