"""Numbers and dates, as people write them."""

import re
import warnings

import numpy as np
import pandas as pd

MISSING = frozenset(
    ["", "null", "na", "n/a", "#n/a", "n.a.", "nan", "none", "-", "--", "–", "—", "."]
)
_MISSING_CODES = (-99.99, -999.0)
_GROUPED = r"[-+]?[1-9]\d{0,2}(?:%s\d{3})+(?:%s\d*)?"


def _decimal_mark(cells: pd.Series, delimiter: str) -> str:
    """The mark that some cell proves to be decimal: one that cannot be grouping thousands."""
    proven = []
    for mark, other in ((".", ","), (",", ".")):
        last = cells.str.contains(rf"{re.escape(mark)}\d*(?:[eE][-+]?\d+)?$")
        grouped = cells.str.fullmatch(_GROUPED % (re.escape(mark), re.escape(other)))
        proven.append(int((last & ~grouped).sum()))
    if any(proven):
        return "." if proven[0] >= proven[1] else ","
    marked = cells[cells.str.contains("[.,]")]
    if marked.empty or (delimiter != ";" and not marked.str.contains(",").any()):
        return "."
    raise ValueError(
        f"{marked.iloc[0]!r} could have a decimal mark or a thousands mark; give --decimal . or "
        "--decimal ,"
    )


def numbers(
    table: pd.DataFrame, delimiter: str, decimal: str | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The values, NaN where missing, and which carry a percent sign. The index holds line numbers."""
    raw = pd.Series(table.to_numpy().ravel(), dtype=object)
    percent = raw.str.endswith(("%", "%)")).to_numpy(bool)
    cells = (
        raw.str.normalize("NFKC")
        .str.replace("−", "-")
        .str.replace(r"^\((.*)\)$", r"-\1", regex=True)
    )
    cells = cells.str.replace(r"%$|[$€£¥'’ ]", "", regex=True)
    decimal = decimal or _decimal_mark(cells, delimiter)
    grouping = "," if decimal == "." else "."
    grouped = cells.str.fullmatch(_GROUPED % (re.escape(grouping), re.escape(decimal)))
    stray = cells.str.contains(grouping, regex=False) & ~grouped
    cells = cells.str.replace(grouping, "", regex=False).str.replace(decimal, ".", regex=False)
    values = pd.to_numeric(cells.mask(stray), errors="coerce").to_numpy(float, copy=True)
    unread = ~np.isfinite(values) & ~raw.str.lower().isin(MISSING).to_numpy()
    if unread.any():
        row, column = divmod(int(np.argmax(unread)), table.shape[1])
        raise ValueError(
            f"Line {table.index[row]}, column {table.columns[column]}: {table.iat[row, column]!r} is "
            "not a number; mend it, blank it, or leave the column out with --columns."
        )
    values[np.isin(values, _MISSING_CODES)] = np.nan
    parsed, signs = (
        pd.DataFrame(v.reshape(table.shape), table.index, table.columns) for v in (values, percent)
    )
    return parsed, signs


def _parse(cells: pd.Series, pattern: str, **options: bool) -> pd.Series:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pd.to_datetime(cells, format=pattern, errors="coerce", utc=True, **options)


def _monotonic(stamps: pd.Series) -> bool:
    return stamps.is_monotonic_increasing or stamps.is_monotonic_decreasing


def _day_and_month(cells: pd.Series, parts: pd.DataFrame, dayfirst: bool | None) -> pd.Series:
    """Dates such as 01/02/2024. The two readings matter only if they put the rows in different orders."""
    year = "%Y" if parts[2].str.len().max() == 4 else "%y"
    plain = parts[0] + "/" + parts[1] + "/" + parts[2]
    readings = [
        _parse(plain, f"{order}/{year}")
        for order, first in (("%d/%m", True), ("%m/%d", False))
        if dayfirst in (None, first)
    ]
    whole = [stamps for stamps in readings if stamps.notna().all()]
    if len(whole) < 2:
        return (whole or [min(readings, key=lambda stamps: stamps.isna().sum())])[0]
    ordered = [stamps for stamps in whole if _monotonic(stamps)]
    if len(ordered) == 1 or (whole[0].rank() == whole[1].rank()).all():
        return (ordered or whole)[0]
    raise ValueError(
        f"Dates such as {cells.iloc[0]} could be day first or month first, and the order of the rows "
        "depends on it; give --dayfirst or --no-dayfirst."
    )


def _unwrap_century(stamps: pd.Series) -> pd.Series:
    """With two-digit years, take the centuries that keep neighbouring rows close."""
    jumps = -np.round(stamps.dt.year.diff().fillna(0) / 100).cumsum()
    shifted = [s + pd.DateOffset(years=100 * int(j)) for s, j in zip(stamps, jumps, strict=True)]
    return pd.Series(shifted, stamps.index)


def dates(cells: pd.Series, named: bool, dayfirst: bool | None) -> pd.Series | None:
    """Values that sort the rows in time, or `None` if the column holds no dates.

    `named` says that the header marks it as a column of dates or labels, and so not as an asset.
    """
    if cells.str.fullmatch(r"\d+(\.0+)?").all():
        whole = cells.astype(float)
        calendar = cells.str.fullmatch(
            r"(1[789]|2[01])\d\d((0[1-9]|1[0-2])([0-3]\d)?)?(\.0+)?"
        ).all()
        counting = len(whole) > 2 and (whole.diff().dropna().abs() == 1).all()
        return whole if named or counting or (calendar and whole.is_unique) else None
    if cells.str.fullmatch(r"(1[789]|2[01])\d\d\.(0[1-9]|1[0-2]?)").all() and named:
        return cells.astype(float)
    if 2 * cells.str.fullmatch(
        r"[-+−(]?[$€£¥]?[\d ]*[.,]?\d*([eE][-+]?\d+)? ?[%$€£¥]?\)?"
    ).sum() > len(cells):
        if not named:
            return None
        stamps = pd.to_numeric(cells.str.replace(",", "."), errors="coerce")
    else:
        stamps = _spelled(cells, dayfirst)
    if stamps.notna().all():
        return stamps
    if stamps.notna().sum() * 2 > len(stamps):
        line = stamps.index[stamps.isna()][0]
        raise ValueError(
            f"Line {line}: {cells[line]!r} is not a date like the others; mend or remove it."
        )
    return None


def _spelled(cells: pd.Series, dayfirst: bool | None) -> pd.Series:
    parts = cells.str.extract(r"^(\d{1,2})[-/. ]+(\d{1,2})[-/. ]+(\d{4}|\d{2})(?:[ T,]+(.*))?$")
    if parts[0].notna().all():
        stamps = _day_and_month(cells, parts, dayfirst)
        if parts[3].notna().all():
            clock = _parse("2000-01-01 " + parts[3], "mixed")
            stamps += clock - clock.dt.normalize()
    elif cells.str.fullmatch(r"[A-Za-z]{3}[- ]\d\d").all():
        stamps = _parse(cells.str.replace(" ", "-"), "%b-%y")
    else:
        cells = cells.str.replace(r"^(\d{4})[Mm](\d\d?)$", r"\1-\2", regex=True)
        cells = cells.str.replace(r"^(\d{4})[- ]?Q([1-4])$", r"\1-\2", regex=True)
        stamps = _parse(cells, "ISO8601")
        if stamps.isna().any():
            stamps = _parse(cells, "mixed", dayfirst=bool(dayfirst))
    if stamps.notna().all() and not cells.str.contains(r"\d{4}").any() and not _monotonic(stamps):
        return _unwrap_century(stamps)
    return stamps
