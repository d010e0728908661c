"""The commands' flags. This module imports nothing heavy, so that --help answers at once."""

import argparse
import math
from pathlib import Path
from typing import Any

KINDS = {"percent": "percent returns", "fraction": "fractional returns", "prices": "prices"}
EXPERIMENTS = ("portfolio", "rules", "tight", "lot-sizing")


def positive(value: str) -> int:
    if not value.isdecimal() or int(value) < 1:
        raise argparse.ArgumentTypeError(f"{value!r} is not a whole number of at least 1")
    return int(value)


def seed(value: str) -> int:
    """Any whole number, though NumPy takes no negative one."""
    number = int(value)
    return number % 2**64 if number < 0 else number


def above_zero(value: str) -> float:
    try:
        if 0 < float(value) < math.inf:
            return float(value)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{value!r} is not a number above zero")


def _count(group: Any, flag: str, about: str = "", **options: Any) -> None:
    """Add a flag for a whole number, whose help ends with any default."""
    if "default" in options:
        about = f"{about} (default %(default)s)" if about else "default %(default)s"
    group.add_argument(flag, type=positive, metavar="N", help=about, **options)


def _switch(group: Any, flag: str, about: str) -> None:
    group.add_argument(flag, action=argparse.BooleanOptionalAction, help=about)


def for_reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the file")
    add = group.add_argument
    add("file", help='CSV, Excel or Parquet, perhaps zipped; "-" for standard input')
    kind = group.add_mutually_exclusive_group()
    for flag, meaning in KINDS.items():
        about = f"the numbers are {meaning}"
        kind.add_argument(f"--{flag}", dest="kind", action="store_const", const=flag, help=about)
    _switch(group, "--log", "whether they are log returns")
    _count(group, "--last", "use the latest N returns")
    _count(group, "--table", "which table or sheet (default: the first with dates)")
    add("--inside", metavar="NAME", help="which file of a zip archive")
    add("--columns", metavar="A,B", help='use only these assets; "quote" a name with a comma')
    add("--field", metavar="NAME", help="the heading of the prices (default: the adjusted close)")
    add("--by", metavar="NAME", help="the column that names the assets of a long table")
    add(
        "--missing",
        choices=["rows", "columns", "error"],
        help="what to leave out where values are missing (default: rows, but for a back-test)",
    )
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, . or ,")
    _switch(group, "--dayfirst", "whether 01/02/2024 is in February")
    add("--order", choices=["oldest-first", "newest-first"], help="where dates cannot be read")
    add("--encoding", help="such as cp1251 or shift_jis")


def for_limits(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("limits and fees").add_argument
    add("--min-weight", type=float, metavar="W", help="for each asset (default 0)")
    add("--max-weight", type=float, metavar="W", help="for each asset (default 1)")
    add("--group", action="append", metavar="A,B:LO:HI", help="limits on a sum; each is optional")
    add("--gross", type=float, metavar="G", help="the most that the weights' sizes may sum to")
    add("--previous", metavar="WEIGHTS", help="those held: a file from --output, or A=0.6,B=0.4")
    add("--turnover", type=float, metavar="T", help="the most that the trades' sizes may sum to")
    add("--cost", type=float, metavar="FEE", help="on each unit traded: 0.002 is 20 basis points")
    add("--riskless", metavar="A,B", help="columns that never drift, such as cash")


def _for_model(parser: argparse.ArgumentParser) -> Any:
    model = parser.add_argument_group("the model")
    add = model.add_argument
    add("--risk-aversion", type=float, default=4.0, metavar="A", help="default 4")
    add("--gamma", type=float, help="the budgeted norm's Γ (default: the ℓ1 norm)")
    about = "auto, the default, takes exact, which has the least k; dual is the paper's"
    add("--rule", choices=["auto", "exact", "tight", "dual"], default="auto", help=about)
    add("--ridge", type=float, help="give up a little k for steadier weights (default: tune's own)")
    return model


def _for_output(parser: argparse.ArgumentParser, written: str, drawn: str, picture: str) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print one JSON object")
    add("--output", type=Path, metavar="CSV", help=f"write the {written} to a file")
    about = f"draw {drawn} (default {picture})"
    add("--plot", nargs="?", const=picture, type=Path, metavar="FILE", help=about)


def for_backtest(parser: argparse.ArgumentParser) -> None:
    model = _for_model(parser)
    add = model.add_argument
    _count(model, "--window", "past periods to use", default=60)
    _count(model, "--every", "periods between trades", default=1)
    add("--margin", type=float, help="use this target above Z0, and do not tune")
    _count(model, "--folds", default=3)
    add("--periods-per-year", type=above_zero, metavar="N", help="default: from the dates")
    add("--seed", type=seed, default=0, help="for the bootstrap (default 0)")
    _for_output(parser, "returns", "wealth, drawdown and the weights", "backtest.png")


def for_portfolio(parser: argparse.ArgumentParser) -> None:
    model = _for_model(parser)
    model.add_argument("--tau", type=float, help="use this target, and do not tune")
    _count(model, "--folds", default=5)
    _switch(model, "--shuffle", "shuffle the folds (default: time order for a file)")
    model.add_argument("--seed", type=seed, default=0, help="for shuffling and drawing (default 0)")
    _for_output(parser, "weights", "the frontier, the weights and the tuning", "portfolio.png")


def for_demo(parser: argparse.ArgumentParser) -> None:
    _count(parser, "--samples", default=100)


def for_study(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--only", choices=EXPERIMENTS, help="run one experiment")
    add("--output", type=Path, default=Path("study"), metavar="FOLDER", help="default study")
    _count(parser, "--draws", default=20)
    aversions: Any = {"default": [1, 2, 4, 6, 10], "help": "default %(default)s"}
    add("--risk-aversion", type=above_zero, nargs="+", metavar="A", **aversions)
    _count(parser, "--nodes", nargs="+", default=[10, 20, 30])
    add("--seed", type=seed, default=0, help="default 0")
