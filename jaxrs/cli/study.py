"""`jaxrs study`: run the paper's experiments, then print, save and draw what came out."""

import argparse

import pandas as pd
import scipy.special

from jaxrs import plot
from jaxrs.cli import experiments, figures
from jaxrs.cli.flags import EXPERIMENTS


def summarise(results: pd.DataFrame) -> pd.DataFrame:
    """Means over draws, and the gain on the empirical portfolio of the same draw, with a 95% interval."""
    plain = results[results.portfolio == "empirical"].set_index(["draw", "risk_aversion"])
    paired = results.join(plain.certainty_equivalent.rename("plain"), on=["draw", "risk_aversion"])
    paired["gain"] = paired.certainty_equivalent - paired.plain
    groups = paired.groupby(["portfolio", "gamma", "margin", "risk_aversion"], dropna=False)
    table = groups.agg(
        mean=("certainty_equivalent", "mean"), gain=("gain", "mean"), solved=("gain", "count")
    )
    table["interval"] = groups.gain.sem() * scipy.special.stdtrit(table.solved - 1, 0.975)
    return table.reset_index()


def run(arguments: argparse.Namespace) -> None:
    plot.pyplot()
    arguments.output.mkdir(parents=True, exist_ok=True)
    for part in [arguments.only] if arguments.only else EXPERIMENTS:
        stem = arguments.output / part
        if part == "portfolio":
            draws = experiments.portfolios(arguments.draws, arguments.risk_aversion, arguments.seed)
            draws.to_csv(arguments.output / "portfolio-draws.csv", index=False)
            table, draw = summarise(draws), figures.portfolios
        elif part == "tight":
            table = experiments.tight_rule(arguments.draws, arguments.risk_aversion, arguments.seed)
            draw = figures.tight_rule
        elif part == "rules":
            table, draw = experiments.rules(), figures.rules
        else:
            table = experiments.lot_sizing(arguments.nodes, arguments.seed)
            draw = figures.lot_sizing
        table.to_csv(stem.with_suffix(".csv"), index=False)
        draw(table).savefig(stem.with_suffix(".png"), dpi=110)
        print(table.to_string(index=False, na_rep="", float_format="{:.5g}".format))
        print(f"Wrote {stem}.csv and {stem}.png\n")
