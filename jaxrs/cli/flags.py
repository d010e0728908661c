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


def for_reading(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the file")
    add = group.add_argument
    add("file", help='CSV, Excel or Parquet, perhaps zipped; "-" for standard input')
    kind = group.add_mutually_exclusive_group()
    for flag, meaning in KINDS.items():
        about = f"the numbers are {meaning}"
        kind.add_argument(f"--{flag}", dest="kind", action="store_const", const=flag, help=about)
    add("--log", action=argparse.BooleanOptionalAction, help="whether they are log returns")
    add("--last", type=positive, metavar="N", help="use the latest N returns")
    add(
        "--table",
        type=positive,
        metavar="N",
        help="which table or sheet (default: the first with dates)",
    )
    add("--inside", metavar="NAME", help="which file of a zip archive")
    add(
        "--columns",
        metavar="A,B",
        help='use only these assets; a name with a comma goes in "quotes"',
    )
    add(
        "--field",
        metavar="NAME",
        help="the heading of an asset's prices (default: the adjusted close)",
    )
    add("--by", metavar="NAME", help="the column that names the assets of a long table")
    add(
        "--missing",
        choices=["rows", "columns", "error"],
        help="what to leave out where values are missing (default: rows, but for a back-test)",
    )
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, . or ,")
    add(
        "--dayfirst",
        action=argparse.BooleanOptionalAction,
        help="whether 01/02/2024 is in February",
    )
    add("--order", choices=["oldest-first", "newest-first"], help="where dates cannot be read")
    add("--encoding", help="such as cp1251 or shift_jis")


def for_limits(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("limits and fees").add_argument
    add("--min-weight", type=float, metavar="W", help="for each asset (default 0)")
    add("--max-weight", type=float, metavar="W", help="for each asset (default 1)")
    add(
        "--group", action="append", metavar="A,B:LO:HI", help="limits on a sum; either may be empty"
    )
    add("--gross", type=float, metavar="G", help="the most that the weights' sizes may sum to")
    add(
        "--previous", metavar="WEIGHTS", help="those held now: a file from --output, or A=0.6,B=0.4"
    )
    add("--turnover", type=float, metavar="T", help="the most that the trades' sizes may sum to")
    add("--cost", type=float, metavar="FEE", help="on each unit traded: 0.002 is 20 basis points")
    add("--riskless", metavar="A,B", help="columns that never drift, such as cash")


def _for_model(parser: argparse.ArgumentParser) -> Any:
    model = parser.add_argument_group("the model")
    model.add_argument("--risk-aversion", type=float, default=4.0, metavar="A", help="default 4")
    model.add_argument("--gamma", type=float, help="the budgeted norm's Γ (default: the ℓ1 norm)")
    model.add_argument(
        "--rule",
        choices=["auto", "exact", "tight", "dual"],
        default="auto",
        help="auto, the default, takes exact, which has the least k; dual is the paper's",
    )
    model.add_argument(
        "--ridge", type=float, help="give up a little k for steadier weights (default: tune's own)"
    )
    return model


def _for_output(parser: argparse.ArgumentParser, written: str, drawn: str, picture: str) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print one JSON object")
    add("--output", type=Path, metavar="CSV", help=f"write the {written} to a file")
    add(
        "--plot",
        nargs="?",
        const=picture,
        type=Path,
        metavar="FILE",
        help=f"draw {drawn} (default {picture})",
    )


def for_backtest(parser: argparse.ArgumentParser) -> None:
    add = _for_model(parser).add_argument
    add("--window", type=positive, default=60, metavar="N", help="past periods to use (default 60)")
    add("--every", type=positive, default=1, metavar="N", help="periods between trades (default 1)")
    add("--margin", type=float, help="use this target above Z0, and do not tune")
    add("--folds", type=positive, default=3, metavar="N", help="default 3")
    add("--periods-per-year", type=above_zero, metavar="N", help="default: from the dates")
    add("--seed", type=seed, default=0, help="for the bootstrap (default 0)")
    _for_output(parser, "returns", "wealth, drawdown and the weights", "backtest.png")


def for_portfolio(parser: argparse.ArgumentParser) -> None:
    model = _for_model(parser)
    model.add_argument("--tau", type=float, help="use this target, and do not tune")
    model.add_argument("--folds", type=positive, default=5, metavar="N", help="default 5")
    model.add_argument(
        "--shuffle",
        action=argparse.BooleanOptionalAction,
        help="shuffle the folds (default: time order for a file)",
    )
    model.add_argument("--seed", type=seed, default=0, help="for shuffling and drawing (default 0)")
    _for_output(parser, "weights", "the frontier, the weights and the tuning", "portfolio.png")


def for_study(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--only", choices=EXPERIMENTS, help="run one experiment")
    parser.add_argument(
        "--output", type=Path, default=Path("study"), metavar="FOLDER", help="default study"
    )
    parser.add_argument("--draws", type=positive, default=20, metavar="N", help="default 20")
    parser.add_argument(
        "--risk-aversion",
        type=above_zero,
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
    parser.add_argument("--seed", type=seed, default=0, help="default 0")
