"""From text to tables of cells: the delimiter, title rows, headers and stacked tables."""

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass, field

import pandas as pd

from jaxrs.cli import cells, dates

_Lines = list[tuple[int, list[str]]]


@dataclass
class Table:
    """Its title, its header if it has one, and its rows with their line numbers."""

    title: str
    header: list[str] | None
    rows: list[list[str]] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    remarks: list[int] = field(default_factory=list)  # lines of text among the rows
    summaries: list[int] = field(default_factory=list)  # lines such as "Mean" below dated rows

    @property
    def dated(self) -> bool:
        return all(any(map(dates.looks_like, self.rows[i])) for i in (0, -1))

    def frame(self) -> pd.DataFrame:
        """The cells, indexed by line number."""
        width = len(self.rows[0] if self.header is None else self.header)
        for line, row in zip(self.lines, self.rows, strict=True):
            cut_short = line == self.lines[-1] and len(row) < width == len(self.rows[0])
            if len(row) > width or cut_short:
                raise ValueError(
                    f"Line {line} has {len(row)} fields where the table has {width}; look for a "
                    "stray delimiter, an unquoted decimal comma, or a file cut short."
                )
        rows = [row + [""] * (width - len(row)) for row in self.rows]
        frame = pd.DataFrame(rows, self.lines, self.header or [""] * width, dtype=object)
        return frame.loc[:, [bool(name) or any(column) for name, column in frame.items()]]


def _split(text: str, delimiter: str) -> _Lines:
    if delimiter == " ":
        text = "\n".join(line.strip() for line in text.splitlines())
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    try:
        return [(reader.line_num, [" ".join(cell.split()) for cell in row]) for row in reader]
    except csv.Error as error:
        raise ValueError(
            f"Line {reader.line_num} is not CSV ({error}); look for a stray quote."
        ) from None


def _delimiter(text: str) -> str:
    """The one that splits most lines into numbers. Commas come late, as they may be decimal."""
    sample = "\n".join(text[:100_000].splitlines()[:400])
    for delimiter in "\t;|, ":
        rows = [row for _, row in _split(sample, delimiter) if any(row)]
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
    if dates.HEADER.fullmatch(label):
        return False
    if not label or _has_digit(label):
        return any(map(cells.number_like, rest))
    return 2 * sum(map(cells.number_like, rest)) > sum(not cells.is_missing(c) for c in rest)


def _take_header(above: _Lines, row: list[str], first: bool) -> list[str] | None:
    """Remove and return the header of `row`, if one of the lines above it is wide enough."""
    width = max(i for i, cell in enumerate(row) if cell) + 1
    fitting = [
        i
        for i, (_, names) in enumerate(above)
        if sum(map(bool, names)) >= max(width - 1, 1)
        and len(names) >= max(width, 1 if first else 2)
    ]
    if not fitting:
        return None
    # A row of units may follow the header, and repeats itself where names do not.
    place = max(reversed(fitting), key=lambda i: len(set(above[i][1][1:width])))
    header = above[place][1]
    del above[place:]
    return header


def find(text: str) -> tuple[str, list[Table]]:
    """The delimiter, and the tables in order."""
    declared = re.match(r'"?sep=(.)"?\s*[\r\n]', text)
    delimiter = declared[1] if declared else _delimiter(text)
    found: list[Table] = []
    above: _Lines = []
    for line, row in _split(text, delimiter)[bool(declared) :]:
        if not any(row):
            continue
        if (row[0].startswith("#") and found) or not _is_data(row):
            above.append((line, row))
            continue
        passed = [number for number, _ in above]
        header = _take_header(above, row, not found)
        if not found or (header is not None and (header != found[-1].header or above)):
            found.append(Table(" ".join(filter(None, above[-1][1])) if above else "", header))
        else:
            found[-1].remarks += passed
        above = []
        found[-1].rows.append(row)
        found[-1].lines.append(line)
    for table in found:
        _trim(table)
        _square_up(table)
    return delimiter, found


def _trim(table: Table) -> None:
    """Take out the rows that hold numbers but no data: a header of numbers, and summaries."""
    rows = table.rows
    if table.header is None and len(rows) > 1:
        corner, below = rows[0][0], rows[1][0]
        labelled = not _has_digit(corner) and (dates.looks_like(below) or below in ("0", "1"))
        if labelled or rows[0] == [str(i) for i in range(max(len(rows[0]), 2))]:
            table.header = rows.pop(0)
            del table.lines[0]
    while dates.looks_like(rows[0][0]) and rows[-1][0] and not _has_digit(rows[-1][0]):
        rows.pop()
        table.summaries.insert(0, table.lines.pop())


def _square_up(table: Table) -> None:
    """Drop empty columns at the right, and give a header with no corner cell its blank."""
    width = Counter(map(len, table.rows)).most_common(1)[0][0]
    if table.header is not None:
        if len(table.header) == width - 1 and any(row[-1] for row in table.rows):
            table.header.insert(0, "")
        while not table.header[-1]:
            table.header.pop()
        width = len(table.header)
    for row in table.rows:
        while len(row) > width and not row[-1]:
            row.pop()


def main_table(found: list[Table]) -> int:
    """The place of the first table that is more than a title block with numbers in it."""
    long = [i for i, table in enumerate(found) if len(table.rows) > 2]
    return next((i for i in long if found[i].dated), long[0] if long else 0)
