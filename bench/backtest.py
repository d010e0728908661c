"""What does the back-test show on the industry portfolios, and how long does its process take?

With `JAXRS_EARLIER` set to a checkout of another release, its `jaxrs demo` is timed too.
"""

import json
import os
import tempfile
from pathlib import Path

from bench import common

_FLAGS = "--percent --last 420 --window 60 --every 12 --cost 0.002 --json"
_FILES = {10: "10_Industry_Portfolios.CSV", 49: "49_Industry_Portfolios_user_trimmed.CSV"}


def main(data: Path | None) -> None:
    for count, name in _FILES.items():
        path = common.needed(data, f"csv/{name}").resolve()
        with tempfile.TemporaryDirectory() as store:
            printed, seconds = common.process(
                store, "-m", "jaxrs", "backtest", path, *_FLAGS.split()
            )
        found = json.loads(printed)
        print(*found["notes"], f"{len(found['failures'])} failures, {seconds:.1f} s", sep="\n")
        rows = [
            [
                strategy,
                *(f"{row[key]:.1%}" for key in ("annual_return", "volatility")),
                f"{row['sharpe_ratio']:.2f}",
                *(f"{row[key]:.0%}" for key in ("max_drawdown", "turnover")),
                f"{row['certainty_equivalent']:.1%}",
                "{difference_low:+.1%} to {difference_high:+.1%}".format(**row)
                * (strategy != "satisficing"),
            ]
            for strategy, row in found["summary"].items()
        ]
        heading = "return, volatility, Sharpe, drawdown, turnover, certainty equivalent, less satisficing's"
        common.table([f"{count} industries", *heading.split(", ")], rows)
    if earlier := os.environ.get("JAXRS_EARLIER"):
        with tempfile.TemporaryDirectory() as store:
            print(
                f"that release's demo: {common.process(store, '-m', 'jaxrs', 'demo', checkout=earlier)[1]:.1f} s"
            )
