"""Dates, as people write them. Only their order matters, so each becomes a number that sorts it."""

import functools
import re
import unicodedata
import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxrs.cli.reader import cells

HEADER = re.compile(
    r"<?(\w+[ _])?(dates?|time)>?|date[._ ]?\d+|caldt|datadate|datum|data|fecha|"
    r"datetime|timestamp|day|week|month|quarter|year|period",
    re.IGNORECASE,
)

_ENGLISH = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
# Where two share a word, the first has it. Croatian and Czech would disagree with Polish.
_LANGUAGES = "en de de_AT fr es it nl pt pl tr sv da nb ro hu ru uk el id".split()  # noqa: SIM905
_FILLER = re.compile(r"(mon|tue|wed|thu|fri|sat|sun)\w*|st|nd|rd|th|of|de|[年月日]")
_CLOCK = re.compile(r"[T ,]+(\d{1,2}:\d\d.*)$")
_ISO = re.compile(r"\d{4}-\d\d-\d\d")
_MIDNIGHT = re.compile(r"[T ]00:00(?::00(?:\.0+)?)? ?(?:Z|UTC|[-+]\d\d:?\d\d)?$")
_YEAR = r"(?:1[789]|2[01])\d\d"
_PACKED = rf"{_YEAR}(?:0[1-9]|1[0-2])(?:[0-3]\d)?"

_CERTAIN = ("%Y/%m/%d", "%Y/%m", "%m/%Y", "%b/%d/%Y", "%b/%Y/%d", "%b/%Y", "%G/w/%V/%u")
_YEAR_LAST = ("%b/%d/%y", "%b/%y", "%m/%y")
_BY_DAYFIRST = {True: ("%d/%m/%Y", "%d/%m/%y"), False: ("%m/%d/%Y", "%m/%d/%y")}
_YEAR_FIRST = ("%y/%m/%d", "%b/%y/%d", "%y/%m")
_CENTURY = 36525  # days


def _plain(text: str) -> str:
    return "".join(
        c for c in unicodedata.normalize("NFKD", text).lower() if not unicodedata.combining(c)
    )


@functools.cache
def _months() -> dict[str, str]:
    """The names of the months in the Unicode CLDR, and their beginnings, with the English for each."""
    from babel import Locale  # here, since most files have no such name

    found = {"mrz": "mar"}
    for language in _LANGUAGES:
        for widths in Locale.parse(language).months.values():
            for month, name in (*widths["wide"].items(), *widths["abbreviated"].items()):
                word = _plain(name).strip(".")
                found = {word[:end]: _ENGLISH[month - 1] for end in (3, 4, None)} | found
    return found


def _fields(cell: str) -> str:
    """The date without its time, and with a named month first: `31. März 2024` is `mar/31/2024`."""
    return _day_fields(_CLOCK.sub("", cell))


@functools.lru_cache(maxsize=4096)
def _day_fields(day: str) -> str:
    plain = re.sub(rf"^({_YEAR}) ?m(\d\d?)$", r"\1 \2", _plain(day))
    plain = re.sub(
        r"\b([1-4])q|q([1-4])\b", lambda q: f" {_ENGLISH[3 * int(q[1] or q[2]) - 1]} ", plain
    )
    plain = re.sub(r"w\d\d?$", r"\g<0> 1", plain)  # a week needs a weekday to be parsed
    plain = re.sub(rf"^({_YEAR})(\d\d)(\d\d)?$", r"\1 \2 \3", plain)
    months, rest = [], []
    for word in re.findall(r"\d+|[^\W\d_]+", plain):
        worded = word.isalpha() and len(word) > 2
        if month := worded and (word if word in _ENGLISH else _months().get(word)):
            months.append(month)
        elif not _FILLER.fullmatch(word):
            rest.append(word)
    return "/".join(months + rest)


def looks_like(cell: str) -> bool:
    """Whether one cell, on its own, has the shape of a date."""
    if cells.number_like(cell):
        return bool(re.fullmatch(rf"{_PACKED}|{_YEAR}|\d+\. ?\d\d?\. ?\d+|\d\d\.{_YEAR}", cell))
    dated = len(cell) < 50 and re.search(r"\d\d|\d\D+\d", cell)
    return bool(dated and re.fullmatch(r"([a-z]{3}|\d+(/w)?)(/\d+){1,2}", _fields(cell)))


def is_spelled(cell: str) -> bool:
    """Whether a cell looks like a date, and could not be a number."""
    return (cell.count(".") == 2 or not cells.number_like(cell)) and looks_like(cell)


def _days(every: pd.Series, patterns: Iterable[str]) -> pd.Series:
    """Days since 2000, by the first pattern that fits each text; NaN if none does."""
    codes, distinct = pd.factorize(every)
    texts = pd.Series(distinct, dtype=object)
    days = pd.Series(np.nan, texts.index)
    for pattern in patterns:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            stamps = pd.to_datetime(texts[days.isna()], format=pattern, errors="coerce", utc=True)
        days = days.fillna((stamps - pd.Timestamp("2000", tz="UTC")) / pd.Timedelta(days=1))
    return pd.Series(days.to_numpy()[codes], every.index)


def _monotonic(stamps: pd.Series) -> bool:
    return stamps.is_monotonic_increasing or stamps.is_monotonic_decreasing


def _spelled(column: pd.Series, dayfirst: bool | None) -> pd.Series:
    """Days, or NaN. Of several readings, one that finds the rows already in order is taken."""
    if _ISO.match(column.iloc[0]) and (days := _days(column, ["ISO8601"])).notna().all():
        return _marked(days, True)
    fields = column.map(_fields)
    clock = _days("2000-01-01 " + column.str.extract(_CLOCK)[0].fillna("0:00"), ["mixed"]).fillna(0)
    short_years = not fields.str.contains(r"\d{4}").any()

    def reading(*patterns: str) -> pd.Series:
        days = _days(fields, [*_CERTAIN, *patterns]) + clock
        if short_years and days.notna().all():
            days[:] = np.unwrap(days, period=_CENTURY)
        return days

    usual = [reading(*p, *_YEAR_LAST) for d, p in _BY_DAYFIRST.items() if dayfirst in (None, d)]
    rare = [reading(*_YEAR_FIRST)] if dayfirst is None else []
    whole = [[days for days in group if days.notna().all()] for group in (usual, rare)]
    ordered = [list(filter(_monotonic, group)) for group in whole]
    best, *others = next(filter(None, ordered + whole), [max(usual, key=pd.Series.count)])
    if any((best.rank() != other.rank()).any() for other in others):
        raise ValueError(
            f"Dates such as {column.iloc[0]} could be day first or month first, and the order of the "
            "rows depends on it; give --dayfirst or --no-dayfirst."
        )
    certain = all(best.equals(other) for other in others) and fields.str.count("/").eq(2).all()
    return _marked(best, certain and not short_years)


def _marked(days: pd.Series, certain: bool) -> pd.Series:
    days.attrs["days"] = certain
    return days


def standard(labels: pd.Series, stamps: pd.Series) -> pd.Series:
    """The dates in ISO 8601, if they are whole days that are known for certain; else as written."""
    if stamps.attrs.get("days") and (stamps % 1 == 0).all():
        days = np.datetime64("2000-01-01") + stamps.to_numpy().astype("timedelta64[D]")
        return pd.Series(days.astype(str), labels.index, object)
    if re.fullmatch(rf"{_YEAR}\d{{4}}", labels.iloc[0]):
        return labels.str.replace(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", regex=True)
    return labels


def counts(column: pd.Series) -> bool:
    """Whether a column of whole numbers goes up or down in ones."""
    return len(column) > 2 and set(np.diff(column.astype(float))) in ({1}, {-1})


def is_whole(column: Iterable[str]) -> bool:
    return all(re.fullmatch(r"\d+(\.0+)?", cell) for cell in column)


def _whole(column: pd.Series, named: bool, dayfirst: bool | None) -> pd.Series | None:
    """Dates with no separators, or counters such as a spreadsheet's serial days."""
    digits, stamps = column.str.replace(r"\.0+$", "", regex=True), column.astype(float)
    if digits.str.fullmatch(f"{_PACKED}|{_YEAR}").all():
        return stamps
    shapes = [rf"(\d\d?)(\d\d)({_YEAR})", rf"(\d\d?)()({_YEAR})", r"(\d\d)(\d\d)(\d\d)"]
    for shape in shapes[: 3 if named else 1]:
        if digits.str.fullmatch(shape).all():
            days = _spelled(digits.str.replace(f"^{shape}$", r"\1/\2/\3", regex=True), dayfirst)
            if days.notna().all():
                return days
    return stamps if named or counts(column) else None


def read(
    column: pd.Series, named: bool, dayfirst: bool | None, ordered: bool = False
) -> pd.Series | None:
    """Values that sort the rows in time, or `None` if the column holds no dates.

    `named` says that the header marks it as a column of dates or labels. The index holds line
    numbers. A date may come many times. If the rows are `ordered`, dates in part count as none.
    """
    codes, distinct = pd.factorize(column)
    labels = pd.Series(distinct, column.index[np.unique(codes, return_index=True)[1]], object)
    # Midnight marks a day, which is the same day in every zone.
    if len(labels) and _MIDNIGHT.search(labels.iloc[0]):
        days = labels.str.replace(_MIDNIGHT, "", regex=True)
        labels = labels if days.str.contains(":").any() else days
    # Whole numbers with no name are dates only if none comes twice.
    repeated = not named and len(labels) < len(column) and is_whole(labels)
    if not len(labels) or (repeated and len(labels.iloc[0]) != 8):
        return None
    stamps = _read(labels.reset_index(drop=True), labels.index, named, dayfirst, ordered)
    if stamps is None:
        return None
    certain = stamps.attrs.get("days", False)
    return _marked(pd.Series(stamps.to_numpy()[codes], column.index), certain)


def _read(
    column: pd.Series, lines: pd.Index, named: bool, dayfirst: bool | None, ordered: bool
) -> pd.Series | None:
    if is_whole(column):
        return _whole(column, named, dayfirst)
    if named and column.str.fullmatch(rf"{_YEAR}\.\d+").all():
        return column.astype(float)
    some = column.iloc[:: 1 + len(column) // 1000]
    if 2 * some.map(looks_like).sum() > len(some) or not some.map(cells.number_like).any():
        stamps = _spelled(column, dayfirst)
    elif named:
        stamps = pd.to_numeric(column.str.replace(",", "."), errors="coerce")
        # An asset may be called Index or DAY, but its values are in no order.
        if not _monotonic(stamps.dropna()):
            return None
    else:
        return None
    if stamps.notna().all():
        return stamps
    if 2 * stamps.count() > len(stamps) and not ordered:
        row = stamps.isna().idxmax()
        raise ValueError(
            f"Line {lines[row]}: {column[row]!r} is not a date like the others; mend or remove it, "
            "or give --order."
        )
    return None
