"""How long does `jaxrs read` take on large files, beside pandas, and how much memory?"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from bench import common


def _read(path: Path) -> tuple[pd.DataFrame, float, float]:
    """The returns, and the whole process's seconds and megabytes."""
    command = [sys.executable, "-m", "jaxrs", "read", str(path), "--prices", "--last", "60"]

    def run() -> tuple[pd.DataFrame, float]:
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as child:
            table = pd.read_csv(child.stdout, index_col=0)
            return table, os.wait4(child.pid, 0)[2].ru_maxrss / 1024

    (table, megabytes), seconds = common.timed(run)
    return table, seconds, megabytes


def main(data: Path | None) -> None:
    cases = [("wide", 2520, 2000), ("wide", 300_000, 3), ("wide", 900_000, 3)]
    for layout, rows, assets in [*cases, ("long", 600, 500), ("long", 1800, 500)]:
        moves = np.random.default_rng(0).normal(0, 0.5 / rows**0.5, (rows, assets))
        dates = pd.date_range("2010-01-01", periods=rows, freq="B" if rows < 10_000 else "min")
        prices = pd.DataFrame((100 * np.exp(moves.cumsum(axis=0))).round(4), dates.rename("date"))
        prices = prices.add_prefix("A")
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "prices.csv"
            saved = (
                prices if layout == "wide" else prices.melt(var_name="ticker", ignore_index=False)
            )
            saved.to_csv(path)
            table, seconds, megabytes = _read(path)
            theirs = common.timed(lambda path=path: pd.read_csv(path).shape)[1]
            assert np.abs(table.to_numpy() - prices.pct_change().tail(60).to_numpy()).max() < 1e-11
            print(
                f"{layout} {len(saved):7} rows, {path.stat().st_size / 1e6:3.0f} MB: {seconds:5.1f} s and "
                f"{megabytes:4.0f} MB; pandas' own read {theirs:.2f} s",
                flush=True,
            )
