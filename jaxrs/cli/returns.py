"""A table of returns from a user's file, with an account of what was used and what was not."""

import argparse
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxrs.cli import cells, columns, tables, text
from jaxrs.cli.flags import positive
from jaxrs.cli.notes import Notes, some

_KINDS = {"percent": "percent returns", "fraction": "fractional returns", "prices": "prices"}


@dataclass
class Returns:
    table: pd.DataFrame  # fractions, oldest first
    notes: Notes


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the file")
    group.add_argument("file", help='a CSV file, perhaps gzipped; "-" for standard input')
    kind = group.add_mutually_exclusive_group()
    for flag, meaning in _KINDS.items():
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
        metavar="N",
        help="which of several stacked tables (default: the first with dates)",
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


def _kind(values: pd.DataFrame, percent: pd.DataFrame, given: str | None, notes: Notes) -> str:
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


def _complete(table: pd.DataFrame, labels: pd.Series, policy: str, notes: Notes) -> pd.DataFrame:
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
            f"Left out for missing values: {useless.sum()} columns ({some(table.columns[useless], 60)})."
        )
    table, holes = table.loc[:, ~useless], holes.loc[:, ~useless]
    partial = holes.any(axis=1)
    if partial.any():
        notes.append(
            f"Left out for missing values in {some(table.columns[holes.any()])}: {partial.sum()} rows "
            f"({some(labels[table.index[partial]], 3)}); --missing columns leaves out the columns instead."
        )
    if table[~partial].empty:
        raise ValueError("No complete row of returns is left; try --missing, --columns or --last.")
    return table[~partial]


def _without_empty_rows(values: pd.DataFrame, labels: pd.Series, notes: Notes) -> pd.DataFrame:
    """A date with no value at all is a holiday, across which prices still give a return."""
    empty = values.isna().all(axis=1)
    if empty.any():
        notes.append(
            f"Left out for having no values: {empty.sum()} rows ({some(labels[empty], 3)})."
        )
    return values[~empty]


def _chosen_table(found: list[tables.Table], number: int | None, notes: Notes) -> tables.Table:
    number = number or tables.main_table(found) + 1
    if number > len(found):
        raise ValueError(f"--table {number} was given, but the file has {len(found)}.")
    table = found[number - 1]
    title = f', "{table.title}"' if table.title else ""
    others = "; --table picks another" if len(found) > 1 else ""
    span = f"lines {table.lines[0]} to {table.lines[-1]}"
    notes.append(f"Table {number} of {len(found)}{title}, {span}{others}.")
    if table.remarks:
        notes.append(f"Left out as text, with no numbers: lines {some(table.remarks)}.")
    if table.summaries:
        notes.append(f"Left out as summaries, with no date: lines {some(table.summaries)}.")
    return table


def read(arguments: argparse.Namespace) -> Returns:
    notes: Notes = []
    content = text.decode(text.read_bytes(arguments.file), arguments.encoding, notes)
    delimiter, found = tables.find(content)
    if not found:
        raise ValueError(f"{arguments.file} holds no table of numbers.")
    chosen = _chosen_table(found, arguments.table, notes)
    titled = chosen.header is not None
    frame, labels = columns.in_time_order(chosen.frame(), titled, arguments.dayfirst, notes)
    frame = columns.assets(frame, arguments.columns, notes)
    values, percent = cells.numbers(frame, delimiter, arguments.decimal)
    if values.isna().all(axis=None):
        raise ValueError("Every value in the table is missing.")
    kind = _kind(values, percent, arguments.kind, notes)
    if arguments.missing != "error":
        values = _without_empty_rows(values, labels, notes)
    table = _as_returns(values, kind)
    total = len(table)
    if arguments.last is not None:
        if arguments.last > total:
            notes.append(f"--last {arguments.last} was given, but there are only {total} returns.")
        table = table.tail(arguments.last)
    table = _complete(table, labels, arguments.missing, notes)
    table.index = labels[table.index]
    span = f"{table.index[0]} to {table.index[-1]}"
    notes.append(f"Used {len(table)} of {total} rows, {span}, read as {_KINDS[kind]}.")
    notes.append(f"Used {table.shape[1]} columns: {', '.join(table.columns)}.")
    return Returns(table, notes)
