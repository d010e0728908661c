"""Which columns of a table are its dates, and which its assets."""

import csv
import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxrs.cli.notes import Notes, some
from jaxrs.cli.reader import bars, cells, dates, fields
from jaxrs.cli.reader.tables import Table

_ROW_NAMES = re.compile(r"|index|unnamed.*", re.IGNORECASE)
_PARTS_OF_DATES = ("year", "quarter", "month", "week")


class Choices(NamedTuple):
    """The flags that bear on a layout."""

    kind: str | None
    columns: str | None
    field: str | None
    by: str | None
    dayfirst: bool | None
    decimal: str | None
    order: str | None


class Dates(NamedTuple):
    places: list[int]  # of the columns that they use up
    labels: pd.Series  # as written, by line
    stamps: pd.Series  # numbers that sort them


def _marks_labels(name: str, titled: bool) -> bool:
    return bool(dates.HEADER.fullmatch(name) or (titled and _ROW_NAMES.fullmatch(name)))


def _candidates(table: Table) -> list[list[int]]:
    """The columns that may hold the dates, likeliest first. A year and a month go together."""
    names, first = [name.lower() for name in table.names], list(table.sample.iloc[0])
    timed = [j for j, name in enumerate(names) if dates.HEADER.fullmatch(name)]
    worded = [j for j, cell in enumerate(first) if not cells.number_like(cell)]
    tried = dict.fromkeys([*timed, 0, *worded])
    spelled = [[j] for j in tried if dates.looks_like(first[j]) and names[j] != "year"]
    if "year" in names and "month" in names:
        spelled.append([names.index(name) for name in ("year", "month", "day") if name in names])
    return spelled + [[j] for j in [*timed, 0]]


def of_dates(table: Table, choices: Choices, notes: Notes) -> Dates:
    """The table's one calendar. With no dates, the rows come in the order that was given."""
    titled, names = table.header is not None, table.names
    for places in _candidates(table):
        parts = table.texts(places)
        labels = parts[places[0]]
        for place in places[1:]:
            labels = labels + "-" + parts[place]
        named = _marks_labels(names[places[0]], titled)
        if (stamps := dates.read(labels, named, choices.dayfirst, bool(choices.order))) is None:
            continue
        newest_first = stamps.iloc[0] > stamps.iloc[-1]
        if choices.order and newest_first != (choices.order == "newest-first"):
            raise ValueError(f"--order {choices.order} contradicts the dates; leave it out.")
        if 0 not in places and _numbers_the_rows(table):
            notes.append("Left out as labels: the first column.")
            places = [0, *places]
        return Dates(places, labels, stamps)

    if sum(map(dates.is_spelled, names)) > 2:
        raise ValueError("The dates run along the header; give one row for each date.")
    lines, order = pd.Series(table.lines, table.lines), choices.order or "oldest-first"
    sign = -1 if order == "newest-first" else 1
    numeric = sum(cells.number_like(cell) or cells.is_missing(cell) for cell in table.sample[0])
    # A benchmark's returns are often headed "Index".
    benchmark = names[0].lower() == "index" or not _marks_labels(names[0], titled)
    if 2 * numeric >= len(table.sample) and benchmark:
        notes.append(
            f"There is no column of dates, so the rows are taken as {order.replace('-', ' ')}."
        )
        return Dates([], "line " + lines.astype(str), sign * lines)
    labels = table.texts([0])[0]
    unread = f"Labels such as {labels.iloc[0]!r} are not dates that can be read"
    if choices.order is None and labels.str.contains(r"\d\d").mean() > 0.9:
        raise ValueError(f"{unread}; give --order oldest-first or --order newest-first.")
    notes.append(f"{unread}, so the rows are taken as {order.replace('-', ' ')}.")
    ranks = pd.Series(pd.factorize(labels)[0], table.lines) if choices.by else lines
    return Dates([0], labels, sign * ranks)


def _numbers_the_rows(table: Table) -> bool:
    if not dates.is_whole(table.sample[0]):
        return False
    column = table.texts([0])[0]
    named = _marks_labels(table.names[0], table.header is not None)
    return dates.is_whole(column) and (named or dates.counts(column))


def beside_each(table: Table) -> list[int]:
    """The columns of dates that have values to their right, if there are several such."""

    def is_dates(place: int) -> bool:
        name, column = table.names[place], [cell for cell in table.sample[place][:20] if cell]
        if not column or name.lower() in _PARTS_OF_DATES:
            return False
        named = dates.HEADER.fullmatch(name) and name.lower() != "day"
        return all(map(dates.is_spelled, column)) or bool(named and dates.is_whole(column))

    flags = [is_dates(place) for place in range(len(table.names))]
    starts = [j for j in range(len(flags) - 1) if flags[j] and not flags[j + 1]]
    starts = [j for j in starts if not is_text(table.sample[j + 1])]
    return starts if len(starts) > 1 else []


def is_text(column: pd.Series | np.ndarray) -> bool:
    return not any(map(cells.number_like, column)) and not all(map(cells.is_missing, column))


def with_values(table: Table, places: list[int], notes: Notes) -> list[int]:
    """Those of the columns that are neither one more part of the date, nor text."""

    def is_calendar(place: int) -> bool:
        column = table.sample[place]
        named = dates.HEADER.fullmatch(table.names[place])
        return bool(named) and (dates.is_whole(column) or all(map(dates.looks_like, column)))

    def is_words(place: int) -> bool:
        return is_text(table.sample[place]) and is_text(table.texts([place])[place].unique())

    for test, reason in ((is_calendar, "part of the date"), (is_words, "text, with no numbers")):
        if left := [place for place in places if test(place)]:
            notes.append(f"Left out as {reason}: columns {some(name_of(table, j) for j in left)}.")
            places = [place for place in places if place not in left]
    return places


def name_of(table: Table, place: int) -> str:
    return table.names[place] or f"column {place + 1}"


def wanted_names(choices: Choices) -> list[str] | None:
    if choices.columns is None:
        return None
    row = next(csv.reader([" ".join(choices.columns.split())], skipinitialspace=True), [])
    return [name.strip() for name in row] or [""]


def _from_heading(table: Table, places: list[int]) -> list[tuple[str, str]] | None:
    """Each column's asset and field, where they stand in two rows of the heading."""
    rows = [(row + [""] * len(table.names))[: len(table.names)] for row in table.heading]
    if len(rows) < 2 or not places:
        return None

    def spread(row: list[str]) -> list[str]:
        """A name that stands once, over a run of columns, belongs to them all."""
        filled = list(pd.Series([cell or None for cell in row], dtype=object).ffill().fillna(""))
        return [filled[j] for j in places]

    shares = [sum(map(fields.is_field, spread(row))) / len(places) for row in rows]
    of_fields = spread(rows[max(reversed(range(len(rows))), key=shares.__getitem__)])
    if max(shares) < 0.5:
        return None
    for row, share in reversed(list(zip(rows, shares, strict=True))):
        pairs = list(zip(spread(row), of_fields, strict=True))
        needed = len(set(of_fields)) < len(places) or all(row[j] for j in places)
        if share < max(shares) and needed and all(spread(row)) and len(set(pairs)) == len(pairs):
            return pairs
    return None


def _from_names(names: list[str]) -> list[tuple[str, str]]:
    """Each column's asset and field, where one name holds both. A plain asset has no field."""
    pairs = [fields.split(name) for name in names]
    groups: dict[str, list[str]] = {}
    for asset, field in pairs:
        groups.setdefault(asset, []).append(field)
    # LOW and OPEN are tickers too, so fields count only beside a price of the same asset.
    several = {asset: group for asset, group in groups.items() if len(group) > 1 and any(group)}
    quoted = {a for a, g in several.items() if "" in g or fields.choose(g, None, None) is not None}
    if "" in quoted and 2 * len(groups[""]) < len(names) and len(groups[""]) < 4:
        quoted.remove("")

    def resolved(name: str, asset: str, field: str) -> tuple[str, str]:
        if asset in quoted:
            return asset, field
        owner = re.match(r"(.+?)[_.]", name)
        if owner and owner[1] in quoted and not field:
            return owner[1], name[owner.end() :]
        return ("", name) if "" in quoted else (name, "")

    return [resolved(name, *pair) for name, pair in zip(names, pairs, strict=True)]


def _close_of_bars(
    table: Table, places: list[int], names: list[str], order: np.ndarray, choices: Choices
) -> str | None:
    """The heading of the close, if the numbers show the table to be one asset's bars."""
    if not 2 < len(places) <= bars.MOST_COLUMNS or choices.kind not in (None, "prices"):
        return None
    values = table.numbers(places, choices.decimal)[0][order]
    if not (found := bars.ranges(values)):
        return None
    best = fields.choose(names, "prices", None)
    if best is None or not fields.is_price(names[best]):
        best = bars.close(values, found)
    if best is None:
        raise ValueError(
            f"The numbers in {some(names, 20)} look like one asset's high, low and other prices; name "
            "its close with --field. If they are several assets, name them with --columns."
        )
    return names[best]


def assets(
    table: Table,
    places: list[int],
    names: list[str],
    choices: Choices,
    notes: Notes,
    order: np.ndarray | None = None,
) -> dict[str, int]:
    """The column that stands for each asset: its only one, or the best of its fields.

    `order` sorts the rows in time, if they share one calendar.
    """
    wanted = wanted_names(choices)
    if wanted and choices.field is None and all(names.count(name) == 1 for name in wanted):
        heading = _from_heading(table, places)
        if heading is None or len({field for _, field in heading}) == 1:
            return picked(dict(zip(names, places, strict=True)), wanted)
    kept = with_values(table, places, notes)
    if not kept:
        raise ValueError("The table has no column of numbers beside its dates.")
    names = list(map(dict(zip(places, names, strict=True)).__getitem__, kept))
    groups: dict[str, list[tuple[str, int]]] = {}
    pairs = _from_heading(table, kept) or _from_names(names)
    if not any(field for _, field in pairs):
        if choices.field is None and order is not None:
            choices = choices._replace(field=_close_of_bars(table, kept, names, order, choices))
        pairs = pairs if choices.field is None else [("", name) for name in names]
    for (asset, field), place in zip(pairs, kept, strict=True):
        groups.setdefault(asset, []).append((field, place))

    if {"open", "high", "low"} <= {name.lower() for name in groups}:
        raise ValueError(
            "Open, High and Low are quotes of one asset, and there is no close; give --field or --columns."
        )

    chosen, unused = {}, {}
    used: dict[Any, Any] = {}
    for asset, group in groups.items():
        options = [field for field, _ in group]
        if len(set(options)) < len(options):
            raise ValueError(f"Two columns are named {asset or options[0]}; rename one.")
        best = fields.choose(options, choices.kind, choices.field)
        plain = options == [""]  # an asset with no fields, beside others
        if plain or (best is None and choices.field is None):
            best = options.index("") if "" in options else 0 if len(options) == 1 else None
        if best is None:
            lacking = "" if choices.field is None else f", and no {choices.field}"
            raise ValueError(
                f"{asset or 'The table'} has {some(options, 60)}{lacking}; name one with --field."
            )
        chosen[asset or options[best]] = group[best][1]
        if len(options) > 1:
            used[options[best] or "unnamed"] = None
            unused.update(dict.fromkeys(options[:best] + options[best + 1 :]))
    if used:
        notes.append(f"Used the field {some(used)}, and not {some(unused)}; --field picks another.")
    return picked(chosen, wanted)


def picked(available: dict[str, int], wanted: list[str] | None) -> dict[str, int]:
    if wanted is None:
        return available
    if unknown := [name for name in wanted if name not in available]:
        raise ValueError(
            f"--columns names {some(unknown)}, but the table has {some(available, 60)}. A name "
            "with a comma goes in double quotes."
        )
    if len(set(wanted)) < len(wanted):
        raise ValueError("--columns names an asset twice.")
    return {name: available[name] for name in wanted}
