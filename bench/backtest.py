"""What does the back-test show on the industry portfolios, and does their last bit change that?"""

import json
import tempfile
from pathlib import Path

import numpy as np

import jaxrs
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
    table = common.french_table(data, _FILES[49], "--last", "420")
    for seed in range(3):
        ways = np.random.default_rng(seed).choice([-np.inf, np.inf], table.shape)
        summary = jaxrs.backtest(
            np.nextafter(table, ways), 4.0, window=60, every=12, cost=0.002
        ).summary
        print(f"with the last bits changed: {summary.certainty_equivalent.iloc[0]:.4%}", flush=True)
