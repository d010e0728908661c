"""A table of returns from a user's file, with an account of what was used and what was not."""

import argparse
import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxrs.cli import cells, text
from jaxrs.cli.flags import positive

_DATE_HEADER = re.compile(
    r"|dates?|datum|datetime|time(stamp)?|day|week|month|quarter|year|period|fecha|index|unnamed.*",
    re.IGNORECASE,
)


@dataclass
class Returns:
    table: pd.DataFrame  # fractions, oldest first
    notes: list[str]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the file")
    group.add_argument("file", help='a CSV file, perhaps gzipped; "-" for standard input')
    kind = group.add_mutually_exclusive_group()
    for flag, meaning in (
        ("percent", "returns in percent"),
        ("fraction", "returns as fractions"),
        ("prices", "prices"),
    ):
        kind.add_argument(
            f"--{flag}",
            dest="kind",
            action="store_const",
            const=flag,
            help=f"the numbers are {meaning}",
        )
    group.add_argument("--last", type=positive, metavar="N", help="use the latest N returns")
    group.add_argument(
        "--table",
        type=positive,
        default=1,
        metavar="N",
        help="which of several stacked tables (default 1)",
    )
    group.add_argument("--columns", metavar="A,B", help="use only these assets")
    group.add_argument(
        "--missing",
        choices=["rows", "columns", "error"],
        default="rows",
        help="what to leave out where values are missing (default rows)",
    )
    group.add_argument(
        "--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, . or ,"
    )
    group.add_argument(
        "--dayfirst",
        action=argparse.BooleanOptionalAction,
        help="whether 01/02/2024 is in February",
    )
    group.add_argument("--encoding", help="such as cp1251 or shift_jis")


def _some(items: Iterable[object], most: int = 8) -> str:
    names = [str(item) for item in items]
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def _frame(block: text.Block) -> pd.DataFrame:
    """The block's cells, indexed by line number."""
    width = len(block.rows[0] if block.header is None else block.header)
    for line, row in zip(block.lines, block.rows, strict=True):
        if len(row) > width or (
            len(row) < width and line == block.lines[-1] and len(block.rows[0]) == width
        ):
            raise ValueError(
                f"Line {line} has {len(row)} fields where the table has {width}; look for a stray "
                "delimiter, an unquoted decimal comma, or a file cut short."
            )
    rows = [row + [""] * (width - len(row)) for row in block.rows]
    frame = pd.DataFrame(rows, block.lines, block.header or [""] * width, dtype=object)
    return frame.loc[
        :, [bool(name) or frame.iloc[:, j].any() for j, name in enumerate(frame.columns)]
    ]


def _in_time_order(
    frame: pd.DataFrame, titled: bool, dayfirst: bool | None, notes: list[str]
) -> tuple[pd.DataFrame, pd.Series]:
    """The assets' cells, oldest row first, and a label for each row."""
    headed = [j for j, name in enumerate(frame.columns) if name and _DATE_HEADER.fullmatch(name)]
    place = headed[0] if headed else 0
    name, column = frame.columns[place], frame.iloc[:, place]
    named = titled and bool(_DATE_HEADER.fullmatch(name))
    stamps = cells.dates(column, named, dayfirst)
    worded = 2 * column.map(
        lambda cell: text.number_like(cell) or cell.lower() in cells.MISSING
    ).sum() < len(column)
    if stamps is None and not (named or worded):
        notes.append("There is no column of dates, so the rows are taken as oldest first.")
        return frame, "line " + frame.index.to_series().astype(str)
    counter = place == 1 and not frame.columns[0]
    assets = frame.iloc[:, [j for j in range(counter, frame.shape[1]) if j != place]]
    if stamps is None:
        notes.append(
            f"Labels such as {column.iloc[0]!r} are not dates that can be read, so the rows are taken as oldest first."
        )
        return assets, column
    if stamps.duplicated().any():
        line = stamps.index[stamps.duplicated()][0]
        raise ValueError(
            f"Line {line} repeats the date {column[line]}; give one row for each date."
        )
    if not stamps.is_monotonic_increasing:
        notes.append("The rows were put in order of time, oldest first.")
    order = stamps.sort_values().index
    return assets.loc[order], column[order]


def _chosen_columns(assets: pd.DataFrame, wanted: str | None, notes: list[str]) -> pd.DataFrame:
    assets = assets.set_axis(
        [name or f"asset {j + 1}" for j, name in enumerate(assets.columns)], axis=1
    )
    if wanted is not None:
        names = [name.strip() for name in wanted.split(",")]
        if unknown := [name for name in names if name not in assets.columns]:
            raise ValueError(
                f"--columns names {_some(unknown)}, but the table has {_some(assets.columns, 60)}."
            )
        assets = assets[names]
    else:
        numeric, filled = assets.map(text.number_like), ~assets.map(str.lower).isin(cells.MISSING)
        worded = (filled.any() & ~numeric.any()).to_numpy()
        if worded.any():
            notes.append(
                f"Left out as text, with no numbers: columns {_some(assets.columns[worded])}."
            )
        assets = assets.loc[:, ~worded]
    if assets.columns.has_duplicates:
        twice = assets.columns[assets.columns.duplicated()][0]
        raise ValueError(f"Two columns are named {twice}; rename one.")
    if assets.columns.empty:
        raise ValueError("The table has no column of numbers beside its dates.")
    return assets


def _kind(values: pd.DataFrame, percent: pd.DataFrame, given: str | None, notes: list[str]) -> str:
    present = values.notna().to_numpy()
    data, signed = values.to_numpy()[present], percent.to_numpy()[present]
    if signed.any():
        if given in ("prices", "fraction"):
            raise ValueError(f"The numbers carry percent signs, which contradicts --{given}.")
        if given is None and not signed[data != 0].all():
            raise ValueError(
                "Only some numbers carry a percent sign; if all are percent, give --percent."
            )
        return "percent"
    if given is not None:
        if given != "prices" and data.size >= 30 and data.min() > 0:
            notes.append("No return is negative; if these are prices, give --prices.")
        return given
    if data.size and data.min() > 0:
        raise ValueError(
            "No number is negative, so these could be prices or returns; give --prices, or "
            "--percent or --fraction for returns."
        )
    if np.abs(data).max(initial=0) >= 1 or np.sqrt(np.mean(data**2)) > 0.25:
        raise ValueError(
            f"Returns as large as {np.abs(data).max():g} could be percent or fractions; give "
            "--percent or --fraction."
        )
    notes.append("The returns are small, so they were read as fractions; --percent overrides.")
    return "fraction"


def _require_above(values: pd.DataFrame, bad: pd.DataFrame, problem: str) -> None:
    if bad.to_numpy().any():
        row, column = np.argwhere(bad.to_numpy())[0]
        raise ValueError(
            f"Line {values.index[row]}, column {values.columns[column]}: {values.iat[row, column]:g} {problem}"
        )


def _as_returns(values: pd.DataFrame, kind: str) -> pd.DataFrame:
    if kind == "prices":
        _require_above(
            values, values <= 0, "is no price; if these are returns, leave out --prices."
        )
        return (values / values.shift() - 1).iloc[1:]
    if kind == "percent":
        _require_above(values, values < -100, "is a loss of more than 100%.")
        return values / 100
    _require_above(values, values < -1, "is a loss of more than everything; is it --percent?")
    return values


def _complete(
    table: pd.DataFrame, labels: pd.Series, policy: str, notes: list[str]
) -> pd.DataFrame:
    holes = table.isna()
    if policy == "error" and holes.to_numpy().any():
        row, column = np.argwhere(holes.to_numpy())[0]
        raise ValueError(
            f"{table.columns[column]} has no return at {labels[table.index[row]]}; give --missing "
            "rows or --missing columns to leave such out."
        )
    useless = (holes.any() if policy == "columns" else holes.all()).to_numpy()
    if useless.any():
        notes.append(
            f"Left out for missing values: {useless.sum()} columns ({_some(table.columns[useless], 60)})."
        )
    table, holes = table.loc[:, ~useless], holes.loc[:, ~useless]
    partial = holes.any(axis=1)
    if partial.any():
        notes.append(
            f"Left out for missing values in {_some(table.columns[holes.any()])}: {partial.sum()} rows "
            f"({_some(labels[table.index[partial]], 3)}); --missing columns leaves out the columns instead."
        )
    if table[~partial].empty:
        raise ValueError("No complete row of returns is left; try --missing, --columns or --last.")
    return table[~partial]


def read(arguments: argparse.Namespace) -> Returns:
    notes: list[str] = []
    content = text.decode(text.read_bytes(arguments.file), arguments.encoding, notes)
    delimiter, tables, prose = text.blocks(content, cells.MISSING)
    if not tables:
        raise ValueError(f"{arguments.file} holds no table of numbers.")
    if arguments.table > len(tables):
        raise ValueError(f"--table {arguments.table} was given, but the file has {len(tables)}.")
    block = tables[arguments.table - 1]
    title = f', "{block.title}"' if block.title else ""
    others = "; --table picks another" if len(tables) > 1 else ""
    notes.append(
        f"Table {arguments.table} of {len(tables)}{title}, lines {block.lines[0]} to {block.lines[-1]}{others}."
    )
    if inside := [line for line in prose if block.lines[0] < line < block.lines[-1]]:
        notes.append(f"Left out as text, with no numbers: lines {_some(inside)}.")

    assets, labels = _in_time_order(
        _frame(block), block.header is not None, arguments.dayfirst, notes
    )
    values, percent = cells.numbers(
        _chosen_columns(assets, arguments.columns, notes), delimiter, arguments.decimal
    )
    if values.isna().all(axis=None):
        raise ValueError("Every value in the table is missing.")
    kind = _kind(values, percent, arguments.kind, notes)
    table = _as_returns(values, kind)
    total = len(table)
    if arguments.last is not None:
        if arguments.last > total:
            notes.append(f"--last {arguments.last} was given, but there are only {total} returns.")
        table = table.tail(arguments.last)
    table = _complete(table, labels, arguments.missing, notes)
    table.index = labels[table.index]
    source = {"percent": "percent returns", "fraction": "fractional returns", "prices": "prices"}[
        kind
    ]
    notes.append(
        f"Used {len(table)} of {total} rows, {table.index[0]} to {table.index[-1]}, read as {source}."
    )
    notes.append(f"Used {table.shape[1]} columns: {', '.join(table.columns)}.")
    return Returns(table, notes)
