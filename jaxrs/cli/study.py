"""`jaxrs study`: run the paper's experiments, then print, save and draw what came out."""

import argparse
from pathlib import Path
from typing import Any

import pandas as pd
import scipy.special

from jaxrs import plot
from jaxrs.cli import experiments
from jaxrs.cli.flags import positive

_PARTS = ("portfolio", "rules", "lot-sizing")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--only", choices=_PARTS, help="run one experiment")
    parser.add_argument(
        "--output", type=Path, default=Path("study"), metavar="FOLDER", help="default study"
    )
    parser.add_argument("--draws", type=positive, default=20, metavar="N", help="default 20")
    parser.add_argument(
        "--risk-aversion",
        type=positive,
        nargs="+",
        default=[1, 2, 4, 6, 10],
        metavar="A",
        help="default 1 2 4 6 10",
    )
    parser.add_argument(
        "--nodes",
        type=positive,
        nargs="+",
        default=[10, 20, 30],
        metavar="N",
        help="default 10 20 30",
    )
    parser.add_argument("--seed", type=int, default=0, help="default 0")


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


def draw_portfolios(summary: pd.DataFrame, /) -> Any:
    figure, axes = plot.pyplot().subplots(
        2, 4, figsize=(14, 7), sharex=True, sharey="row", layout="constrained"
    )
    fixed = {"empirical": "black", "Markowitz": "grey", "tuned": "C3"}
    for (top, bottom), gamma in zip(axes.T, experiments.GAMMAS, strict=True):
        curves = [
            (
                name.replace("tuned", "tuned τ and Γ"),
                summary[summary.portfolio == name],
                colour,
                "--",
            )
            for name, colour in fixed.items()
        ]
        for margin, colour in zip(experiments.MARGINS, ("C9", "C0", "C2", "C1"), strict=True):
            rows = summary[(summary.gamma == gamma) & (summary.margin == margin)]
            curves.append((f"τ = Z₀ + {margin}", rows, colour, "-"))
        for label, rows, colour, dashes in curves:
            style = {"color": colour, "ls": dashes, "marker": "."}
            top.plot(rows.risk_aversion, rows["mean"], label=label, **style)
            bottom.errorbar(
                rows.risk_aversion, rows.gain, rows.interval, capsize=2, elinewidth=0.7, **style
            )
        top.set(title=f"Γ = {gamma}")
        bottom.set(xlabel="risk aversion")
    axes[0, 0].set(ylabel="true certainty equivalent")
    axes[1, 0].set(ylabel="gain on the empirical portfolio, 95% interval")
    figure.legend(handles=axes[0, 0].lines, loc="outside lower center", ncols=7, frameon=False)
    figure.suptitle(f"Means over {summary.solved.max()} draws of 100 returns")
    return figure


def draw_rules(results: pd.DataFrame) -> Any:
    figure, ax = plot.pyplot().subplots(figsize=(6, 4), layout="constrained")
    for rule, label in (("primal", "non-affine primal rule"), ("dual", "affine dual rule")):
        ax.semilogx(results.tau, results[rule], marker=".", label=label)
    ax.set(
        xlabel="target τ", ylabel="fragility k (lower is better)", title="The paper's Appendix B"
    )
    ticks = [2, 3, 5, 10, 20, 40]
    ax.set_xticks(ticks, map(str, ticks))
    ax.minorticks_off()
    ax.legend(frameon=False)
    return figure


def draw_lot_sizing(results: pd.DataFrame) -> Any:
    figure, ax = plot.pyplot().subplots(figsize=(6, 4), layout="constrained")
    for name, label in (("worst_case", "classical robust"), ("satisfice", "satisficing")):
        rows = results[(results.model == name) & (results.status == "SOLVED")]
        ax.semilogy(rows.nodes, rows.seconds, marker="o", label=label)
    ax.set(
        xlabel="nodes", ylabel="seconds, without compilation", title="Lot-sizing by the dual rule"
    )
    ax.set_xticks(results.nodes.unique())
    ax.legend(frameon=False)
    return figure


def run(arguments: argparse.Namespace) -> None:
    plot.pyplot()
    arguments.output.mkdir(parents=True, exist_ok=True)
    for part in [arguments.only] if arguments.only else _PARTS:
        stem = arguments.output / part
        if part == "portfolio":
            draws = experiments.portfolios(arguments.draws, arguments.risk_aversion, arguments.seed)
            draws.to_csv(arguments.output / "portfolio-draws.csv", index=False)
            table, draw = summarise(draws), draw_portfolios
        elif part == "rules":
            table, draw = experiments.rules(), draw_rules
        else:
            table, draw = experiments.lot_sizing(arguments.nodes, arguments.seed), draw_lot_sizing
        table.to_csv(stem.with_suffix(".csv"), index=False)
        draw(table).savefig(stem.with_suffix(".png"), dpi=110)
        print(table.to_string(index=False, na_rep="", float_format="{:.5g}".format))
        print(f"Wrote {stem}.csv and {stem}.png\n")
