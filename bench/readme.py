"""The benchmarks behind the README, each in a process of its own."""

import subprocess
import sys
from pathlib import Path


def main(data: Path | None) -> None:
    for name in ("wall_clock", "many_models", "exact_speed", "piecewise", "portfolio", "batch"):
        print(f"## {name}", flush=True)
        subprocess.run(
            [sys.executable, "-m", "bench", name, *([str(data)] if data else [])], check=True
        )
