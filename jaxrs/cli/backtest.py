"""`jaxrs backtest`: walk the strategies through a file, and report what they earned."""

import argparse
import json
import sys

import pandas as pd

import jaxrs
from jaxrs import plot
from jaxrs.cli import limits, report
from jaxrs.cli.notes import Notes, as_label
from jaxrs.cli.portfolio import require_room


def _table(summary: pd.DataFrame) -> str:
    shown = summary.drop(columns="periods_per_year").map("{:.2%}".format)
    shown["sharpe_ratio"] = summary.sharpe_ratio.map("{:.2f}".format)
    shown.iloc[0, -3:] = ""
    names = {
        "difference": "  less satisficing's",
        "difference_low": "  95% interval from",
        "difference_high": "  to",
    }
    first = list(shown.columns[:4])
    shown = shown[[*first, *names, *shown.columns[4:-3]]]
    return shown.T.rename(lambda name: names.get(name, name.replace("_", " "))).to_string()


def run(table: pd.DataFrame, notes: Notes, arguments: argparse.Namespace) -> None:
    report.check_outputs(arguments)
    mandate = limits.keywords(arguments, list(table))
    require_room(arguments.window, table.shape[1], mandate, arguments.rule, arguments.folds)
    same = "risk_aversion window every margin ridge rule folds periods_per_year seed"
    given = {name: vars(arguments)[name] for name in same.split()}
    settings = {name: value for name, value in given.items() if value is not None}
    penalty = None if arguments.gamma is None else jaxrs.Budgeted(arguments.gamma)
    found = jaxrs.backtest(table, penalty=penalty, **settings, **mandate)
    per_year = float(found.summary.periods_per_year.iloc[0])
    if len(found.failures):
        notes.append(f"{len(found.failures)} rebalancings failed and kept their weights:")
    notes += [f"  {period}, {name}: {why}" for period, name, why in found.failures.to_numpy()[:10]]
    first, last = found.returns.index[[0, -1]]
    notes.append(
        f"Tested on {len(found.returns)} periods, {first} to {last}. Figures are yearly, at "
        f"{per_year:.4g} periods a year."
    )
    print(*notes, "", sep="\n", file=sys.stderr if arguments.json else sys.stdout)
    result = {
        "summary": json.loads(found.summary.to_json(orient="index", double_precision=15)),
        "failures": found.failures.astype(str).to_dict("records"),
        "periods": len(found.returns),
        "margin": None,
        **settings,
        "periods_per_year": per_year,
        "notes": notes,
    }
    print(json.dumps(result, indent=2) if arguments.json else _table(found.summary))
    if arguments.output is not None:
        found.returns.rename(index=as_label).to_csv(arguments.output, index_label="date")
    if arguments.plot is not None:
        plot.backtest(found)[0].figure.savefig(arguments.plot, dpi=110)
        print(f"Drew {arguments.plot}", file=sys.stderr)
