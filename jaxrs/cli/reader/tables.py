"""From text to tables: the delimiter, title rows, headers and stacked tables.

Only headings and a sample of rows are split into cells here. pandas parses the body, a few columns
at a time.
"""

import csv
import io
import itertools
import re
import warnings
from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxrs.cli.notes import printable
from jaxrs.cli.reader import cells, dates, fields
from jaxrs.cli.reader.sources import Source

_Lines = list[tuple[int, list[str]]]
_SAMPLE_ROWS, _SAMPLE_CELLS = 400, 50_000
_QUOTED = re.compile(r'(?<![^,;\t|\n]) *+"(?:[^"]++|"")*+"(?= *(?:[,;\t|]|$))', re.MULTILINE)
_NAMES_ROW = re.compile(r"tickers?|symbols?|code", re.IGNORECASE)


def _tidy(cell: str) -> str:
    return " ".join((cell if cell.isprintable() else printable(cell)).split())


def _split(line: str, delimiter: str, number: int = 1) -> list[str]:
    try:
        row = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error as error:
        raise ValueError(f"Line {number} is not CSV ({error}); look for a stray quote.") from None
    return list(map(_tidy, row))


@dataclass
class Table:
    """Its title, its header if it has one, and its rows of text with their line numbers."""

    title: str
    header: list[str] | None
    heading: list[list[str]]  # the rows of text just above the data, the header among them
    delimiter: str
    typed: bool
    hidden: bool
    rows: list[str] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    remarks: list[int] = field(default_factory=list)  # lines of text among the rows
    summaries: list[int] = field(default_factory=list)  # lines such as "Mean" below dated rows

    def row(self, place: int) -> list[str]:
        return _split(self.rows[place], self.delimiter, self.lines[place])

    @property
    def dated(self) -> bool:
        return all(any(map(dates.looks_like, self.row(i))) for i in (0, -1))

    @cached_property
    def _some_rows(self) -> dict[int, list[str]]:
        count = min(_SAMPLE_ROWS, max(_SAMPLE_CELLS // len(self.row(0)), 10), len(self.rows))
        places = np.linspace(0, len(self.rows) - 1, count).round().astype(int)
        return {self.lines[i]: self.row(i) for i in places}

    @cached_property
    def names(self) -> list[str]:
        """One for each column, with no empty columns at the right, and a blank for no corner cell."""
        rows = list(self._some_rows.values())
        width = Counter(map(len, rows)).most_common(1)[0][0]
        if self.header is None:
            return [""] * width
        names = list(self.header)
        if len(names) == width - 1 and any(row[-1] for row in rows if len(row) == width):
            names.insert(0, "")
        # A value with no name of its own may belong to the dates beside it.
        paired = sum(map(dates.looks_like, rows[0][: len(names) : 2])) > 1 and not any(names[1::2])
        while not names[-1]:
            names.pop()
        # In a heading of several rows, the dates may be named in another.
        corners = [row[0] for row in self.heading if dates.HEADER.fullmatch(row[0])]
        if corners and (_NAMES_ROW.fullmatch(names[0]) or fields.is_field(names[0])):
            names[0] = corners[-1]
        return names + [""] * paired

    @cached_property
    def sample(self) -> pd.DataFrame:
        """Rows from all over the table, as cells, under the places of their columns."""
        width = len(self.names)
        rows = [(row + [""] * width)[:width] for row in self._some_rows.values()]
        return pd.DataFrame(rows, list(self._some_rows), dtype=object)

    @cached_property
    def _body(self) -> bytes:
        width, delimiter = len(self.names), self.delimiter
        for place, line in enumerate(self.rows):
            last = place == len(self.rows) - 1
            if last or line.rstrip(delimiter).count(delimiter) >= width:
                row = self.row(place)
                if any(row[width:]) or (last and len(row) < width <= len(self.row(0))):
                    raise ValueError(
                        f"Line {self.lines[place]} has {len(row)} fields where the table has "
                        f"{width}; look for a stray delimiter, an unquoted decimal comma, or a "
                        "file cut short."
                    )
        # A first line of full width, so that pandas takes short lines and empty fields at the end.
        return "\n".join([delimiter.join(map(str, range(width))), *self.rows]).encode()

    def _parse(self, places: list[int], **options: Any) -> pd.DataFrame:
        with warnings.catch_warnings(action="ignore"):
            frame = pd.read_csv(
                io.BytesIO(self._body),
                sep=self.delimiter,
                usecols=places,
                index_col=False,
                skipinitialspace=True,
                skip_blank_lines=False,
                keep_default_na=False,
                engine="c",
                **options,
            )
        if len(frame) != len(self.lines):
            raise ValueError("The table is not CSV; look for a stray quote.")
        return frame.set_axis(sorted(places), axis=1).set_axis(self.lines)

    def texts(self, places: list[int]) -> pd.DataFrame:
        """Whole columns as cells, indexed by line number."""
        frame, tidied = self._parse(places, dtype=object, na_filter=False), {}
        for place in places:
            codes, distinct = pd.factorize(frame[place])
            tidy = np.array([*map(_tidy, distinct), ""], object)
            tidied[place] = pd.Series(tidy[codes], frame.index, object)
        return pd.DataFrame(tidied)

    def numbers(self, places: list[int], decimal: str | None) -> tuple[np.ndarray, np.ndarray]:
        """Whole columns as values, and which carry a percent sign. See `cells.numbers`."""
        voters = self.sample[places].to_numpy().ravel()
        decimal = decimal or ("." if self.typed else cells.decimal_mark(voters, self.delimiter))
        frame = self._parse(places, na_values=cells.COMMON_GAPS, decimal=decimal)
        plain = np.array([dtype.kind in "fiu" for dtype in frame.dtypes[places]])
        values = np.empty((len(frame), len(places)))
        percent = np.zeros((len(frame), len(places)), bool)
        values[:, plain] = frame[np.array(places)[plain]].to_numpy(float)
        del frame
        if not plain.all():
            worded = self._parse(np.array(places)[~plain].tolist(), dtype=object, na_filter=False)
            for j in np.flatnonzero(~plain):
                codes, distinct = pd.factorize(worded[places[j]].fillna(""))
                read, signed = cells.numbers(list(distinct), decimal)
                values[:, j], percent[:, j] = read[codes], signed[codes]
        values[np.isin(values, cells.MISSING_CODES)] = np.nan
        return values, percent


def _records(text: str) -> list[tuple[int, str]]:
    """The lines with their numbers. Those that a quoted cell runs over become one."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    lines = text.split("\n")
    if '"' in text and any(line.count('"') % 2 for line in lines):
        # A null stands for a break inside a cell, since no text that was accepted holds one.
        lines = _QUOTED.sub(lambda cell: cell[0].replace("\n", "\0"), text).split("\n")
    numbers = itertools.accumulate((1 + line.count("\0") for line in lines), initial=1)
    return [(n, line.replace("\0", " ")) for n, line in zip(numbers, lines, strict=False) if line]


def _delimiter(records: list[tuple[int, str]]) -> str:
    """The one that splits most lines into numbers. Commas come late, as they may be decimal."""
    sample = [line[:1000].strip(" ") for _, line in records[:400]]
    for delimiter in "\t;|, ":
        rows = [row for line in sample if any(row := _split(line, delimiter))]
        split = sum(len(row) > 1 and any(map(cells.number_like, row[1:])) for row in rows)
        if split and split >= min(len(rows) / 3, 20):
            return delimiter
    return ","


def _has_digit(cell: str) -> bool:
    return any(map(str.isdigit, cell))


def _is_data(row: list[str]) -> bool:
    label, rest = row[0], row[1:]
    if all(map(cells.is_missing, rest)):
        return cells.number_like(label) or (bool(rest) and dates.looks_like(label))
    tickers = _NAMES_ROW.fullmatch(label) and not any(map(dates.is_spelled, rest))
    if tickers or dates.HEADER.fullmatch(label):
        return False
    numbers = sum(map(cells.number_like, rest))
    if cells.number_like(label) and dates.is_spelled(row[-1]):
        return True
    if not label or _has_digit(label) or (numbers and any(map(dates.is_spelled, rest[:4]))):
        return numbers > 0
    return 2 * numbers > sum(not cells.is_missing(cell) for cell in rest)


def _names_assets(row: list[str], above: _Lines) -> bool:
    """Whether a row with numbers for tickers stands next to the fields that repeat for each."""
    if _has_digit(row[0]) or any(map(dates.is_spelled, row[:4])):
        return False
    quoted = [name for name in above[-1][1] if fields.is_field(name)] if above else []
    tickers = not row[0] and all(cell.isdigit() or not cells.number_like(cell) for cell in row)
    worded = any(not (cell.isdigit() or cells.is_missing(cell)) for cell in row)
    return tickers and (worded or bool(quoted))


def _is_names_row(found: list[Table], line: int) -> bool:
    """Whether the latest table is one row of tickers, some of them numbers, above more heading."""
    if not found or found[-1].lines != [line - 1]:
        return False
    row = found[-1].row(0)
    whole = all(cell.isdigit() or not cells.number_like(cell) for cell in row)
    return whole and not any(map(dates.looks_like, row[:1]))


def _take_header(above: _Lines, row: list[str], first: bool) -> list[str] | None:
    """Remove and return the header of `row`, if one of the lines above it is wide enough."""
    filled = [i for i, cell in enumerate(row) if cell]
    width = filled[-1] + 1
    # Blank columns may part the assets, and a name may stand over an asset's dates alone.
    needed = width - 1
    if first and above:
        needed = min(needed, len(filled) - sum(map(dates.is_spelled, row)))
    fitting = [
        i
        for i, (_, names) in enumerate(above)
        if sum(map(bool, names)) >= max(needed, 1)
        and len(names) >= max(width, 1 if first else 2)
        # A dated line among the rows is a row with no values, and starts no new table.
        and (first or not any(map(dates.looks_like, names[:4])))
    ]
    if not fitting:
        return None

    def merit(i: int) -> tuple[bool, bool, int]:
        # A row with a date and no number may follow the header. So may a row of units, which
        # repeats itself where names do not.
        names = above[i][1]
        complete = all(names[j] for j in filled if j)
        return complete, not dates.is_spelled(names[0]), len(set(names[1:width]) - {""})

    place = max(reversed(fitting), key=merit)
    header = above[place][1]
    del above[place:]
    return header


def find(source: Source) -> list[Table]:
    """The tables, in order."""
    records, declared = _records(source.text), re.match(r'"?sep=([ -~\t])"?\s*[\r\n]', source.text)
    delimiter = declared[1] if declared else "," if source.typed else _delimiter(records)
    mark = re.escape(delimiter)
    # Most lines are told from a heading at a glance: a label with a digit, or a date, then a number.
    prose = r'#|"(?:[^"]|""){50}'
    labelled = re.compile(rf"(?!{prose})(?:[^{mark}]*\d|.*\d[-/.]\d\d?[-/.]\d)").match
    valued = re.compile(rf'{mark} ?"?-?\d+(?:[.,]\d+)?%?"?(?:{mark}|$)').search
    found: list[Table] = []
    above: _Lines = []
    before: _Lines = []  # the lines above the latest row that was split
    for number, line in records[bool(declared) :]:
        line = line.strip() if delimiter == " " else line
        if not found or above or not (labelled(line[:300]) and valued(line)):
            if not any(row := _split(line, delimiter, number)):
                continue
            if (row[0].startswith("#") and found) or not _is_data(row) or _names_assets(row, above):
                above.append((number, row))
                continue
            if above and _is_names_row(found, above[0][0]):
                mistaken = found.pop()
                above = [*before, (mistaken.lines[0], mistaken.row(0)), *above]
            before = list(above)
            passed, heading = [n for n, _ in above], [names for _, names in above[-6:]]
            header = _take_header(above, row, not found)
            if not found or (header is not None and (header != found[-1].header or above)):
                title = " ".join(filter(None, above[-1][1])) if above else _tidy(source.name)
                found.append(Table(title, header, heading, delimiter, source.typed, source.hidden))
                between = before[len(above) + 1 :] if header else []
                found[-1].remarks += [n for n, names in between if dates.is_spelled(names[0])]
            else:
                found[-1].remarks += passed
            above = []
        found[-1].rows.append(line)
        found[-1].lines.append(number)
    for table in found:
        _trim(table)
    return found


def _trim(table: Table) -> None:
    """Take out the rows that hold numbers but no data: a header of numbers, and summaries."""
    rows = table.rows
    if len(rows) > 1:
        first, below = table.row(0), table.row(1)[0]
        labelled = not _has_digit(first[0]) and (dates.looks_like(below) or below in ("0", "1"))
        counted = first == [str(i) for i in range(max(len(first), 2))]
        if table.header is None and (labelled or counted):
            table.header = first
            del rows[0], table.lines[0]
    while (
        dates.looks_like(table.row(0)[0]) and (label := table.row(-1)[0]) and not _has_digit(label)
    ):
        rows.pop()
        table.summaries.insert(0, table.lines.pop())


def main_table(found: list[Table]) -> int:
    """The place of the first visible table that is more than a title block with numbers in it."""
    shown = [i for i, table in enumerate(found) if not table.hidden]
    if not shown:
        raise ValueError("Only hidden sheets hold numbers; pick one with --table.")
    long = [i for i in shown if len(found[i].rows) > 2]
    return next((i for i in long if found[i].dated), (long or shown)[0])
