"""Which columns of a table are its dates, and which its assets."""

import re

import pandas as pd

from jaxrs.cli import cells, dates
from jaxrs.cli.notes import Notes, some

_ROW_NAMES = re.compile(r"|index|unnamed.*", re.IGNORECASE)


def _marks_labels(name: str, titled: bool) -> bool:
    return bool(dates.HEADER.fullmatch(name) or (titled and _ROW_NAMES.fullmatch(name)))


def _candidates(frame: pd.DataFrame) -> list[list[int]]:
    """The columns that may hold the dates, likeliest first. A year and a month go together."""
    names, first = [name.lower() for name in frame.columns], list(frame.iloc[0])
    timed = [j for j, name in enumerate(names) if dates.HEADER.fullmatch(name)]
    worded = [j for j, cell in enumerate(first) if not cells.number_like(cell)]
    spelled = [
        [j] for j in [*timed, 0, *worded] if dates.looks_like(first[j]) and names[j] != "year"
    ]
    if "year" in names and "month" in names:
        spelled.append([names.index(name) for name in ("year", "month", "day") if name in names])
    return spelled + [[j] for j in [*timed, 0]]


def _without(frame: pd.DataFrame, places: list[int]) -> pd.DataFrame:
    return frame.iloc[:, [j for j in range(frame.shape[1]) if j not in places]]


def _undated(frame: pd.DataFrame, titled: bool, notes: Notes) -> tuple[pd.DataFrame, pd.Series]:
    if sum(not cells.number_like(name) and dates.looks_like(name) for name in frame.columns) > 2:
        raise ValueError("The dates run along the header; give one row for each date.")
    name, labels = frame.columns[0], frame.iloc[:, 0]
    numeric = sum(cells.number_like(cell) or cells.is_missing(cell) for cell in labels)
    # A benchmark's returns are often headed "Index".
    if 2 * numeric >= len(labels) and (name.lower() == "index" or not _marks_labels(name, titled)):
        notes.append("There is no column of dates, so the rows are taken as oldest first.")
        return frame, "line " + frame.index.to_series().astype(str)
    notes.append(
        f"Labels such as {labels.iloc[0]!r} are not dates that can be read, so the rows are taken "
        "as oldest first."
    )
    return _without(frame, [0]), labels


def in_time_order(
    frame: pd.DataFrame, titled: bool, dayfirst: bool | None, notes: Notes
) -> tuple[pd.DataFrame, pd.Series]:
    """The other columns' cells, oldest row first, and a label for each row."""
    for places in _candidates(frame):
        labels = pd.Series(map("-".join, frame.iloc[:, places].to_numpy()), frame.index, object)
        named = _marks_labels(frame.columns[places[0]], titled)
        if (stamps := dates.read(labels, named, dayfirst)) is None:
            continue
        if stamps.duplicated().any():
            line = stamps.index[stamps.duplicated()][0]
            raise ValueError(
                f"Line {line} repeats the date {labels[line]}; give one row for each date, and one "
                "column for each asset."
            )
        rest = _without(frame, places)
        if 0 not in places and _numbers_the_rows(frame.columns[0], frame.iloc[:, 0], titled):
            notes.append("Left out as labels: the first column.")
            rest = _without(rest, [0])
        if not stamps.is_monotonic_increasing:
            notes.append("The rows were put in order of time, oldest first.")
        order = stamps.sort_values().index
        return rest.loc[order], labels[order]
    return _undated(frame, titled, notes)


def _numbers_the_rows(name: str, column: pd.Series, titled: bool) -> bool:
    return dates.is_whole(column) and (_marks_labels(name, titled) or dates.counts(column))


def _is_text(column: pd.Series) -> bool:
    return not any(map(cells.number_like, column)) and not all(map(cells.is_missing, column))


def _is_calendar(column: pd.Series) -> bool:
    """Whether it is one more part of the date, such as the year or the week."""
    whole = dates.is_whole(column) or all(map(dates.looks_like, column))
    return bool(dates.HEADER.fullmatch(str(column.name))) and whole


def assets(frame: pd.DataFrame, wanted: str | None, notes: Notes) -> pd.DataFrame:
    """The columns that `--columns` names, or else all that hold an asset's numbers."""
    frame = frame.set_axis([name or f"asset {j + 1}" for j, name in enumerate(frame)], axis=1)
    if wanted is not None:
        names = [name.strip() for name in wanted.split(",")]
        if unknown := [name for name in names if name not in frame.columns]:
            raise ValueError(
                f"--columns names {some(unknown)}, but the table has {some(frame.columns, 60)}."
            )
        frame = frame[names]
    else:
        if {"open", "high", "low"} <= {name.lower() for name in frame.columns}:
            raise ValueError(
                "Open, High and Low are quotes of one asset; give one column for each asset, or "
                "choose with --columns."
            )
        for test, reason in (
            (_is_calendar, "part of the date"),
            (_is_text, "text, with no numbers"),
        ):
            if places := [j for j, (_, column) in enumerate(frame.items()) if test(column)]:
                notes.append(f"Left out as {reason}: columns {some(frame.columns[places])}.")
                frame = _without(frame, places)
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()][0]
        raise ValueError(f"Two columns are named {twice}; rename one.")
    if frame.columns.empty:
        raise ValueError("The table has no column of numbers beside its dates.")
    return frame
