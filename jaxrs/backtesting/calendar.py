"""When each row of a table was: the dates, their order, and how many periods make a year."""

import numpy as np
import pandas as pd

_YEAR = 365.25  # days
# Rows are missing where two are further apart than an exchange closes for, and than so many periods.
_LONGEST_CLOSURE, _MOST_PERIODS = 20, 1.7
# A count of periods this near a whole number is that number: months differ in length.
_UNEVEN = 0.035
_ISO = r"\d{4}(-\d\d?(\D.*)?)?|\d{8}"
# Other spellings, with a slash for each separator.
_FORMATS = (
    "%Y%m %Y/%m/%d %Y/%m %m/%d/%Y %d/%m/%Y %m/%d/%y %d/%m/%y %m/%Y %b/%Y %b/%y %d/%b/%Y %d/%b/%y"
)


def _days(dates: pd.DatetimeIndex) -> np.ndarray:
    return np.asarray((dates[1:] - dates[:-1]) / pd.Timedelta(days=1))


def _readings(index: pd.Index) -> list[pd.DatetimeIndex]:
    """Every way in which all the labels are dates."""
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return [index if isinstance(index, pd.DatetimeIndex) else index.to_timestamp()]
    if isinstance(index, pd.MultiIndex):
        index = pd.Index(["-".join(map(str, parts)) for parts in index])
    text = index.astype(str)

    def read(text: pd.Index, form: str, **options: bool) -> pd.DatetimeIndex:
        dates = pd.to_datetime(text, format=form, errors="coerce", utc=True, **options)
        return dates.tz_localize(None)

    if text.str.fullmatch(r"\d{1,5}(\.0)?").all():  # years cannot be told from row numbers
        return []
    if text.str.fullmatch(r"\d{4}-?Q[1-4]").all():
        return [pd.PeriodIndex(text, freq="Q").to_timestamp()]
    forms = ["ISO8601"] if text.str.fullmatch(_ISO).all() else []
    found = [read(text, form) for form in forms]
    slashed = text.str.replace(r"[-. ]+", "/", regex=True)
    found += [read(slashed, form) for form in _FORMATS.split()]
    found = [dates for dates in found if not dates.hasnans]
    if not found and text.str.contains(r"\d{4}|\d\D\d+\D\d").all():
        found = [read(text, "mixed", dayfirst=first) for first in (False, True)]
    return [dates for dates in found if not dates.hasnans]


def dates_of(index: pd.Index) -> pd.DatetimeIndex | None:
    """The rows' dates, if their labels are such. Of several readings, the most even is taken."""

    def unevenness(dates: pd.DatetimeIndex) -> float:
        days = np.append(_days(dates), _days(dates)[:1])
        steady = len(days) and (days * days[0] > 0).all()
        return np.abs(days).max() / np.abs(days).min() if steady else np.inf

    return min(_readings(index), key=unevenness, default=None)


def periods_per_year(index: pd.Index, given: float | None) -> float:
    """The given number, or that of the dates' span, once the rows are known to follow each other."""
    dates = dates_of(index)
    counted = np.diff(index) if pd.api.types.is_numeric_dtype(index) else np.ones(1)
    steps = counted if dates is None else _days(dates)
    if not (steps > 0).all():
        place = index[1 + np.argmin(steps > 0)]
        raise ValueError(f"The rows must be oldest first, but are not at {place}.")
    if dates is not None and steps.max() > max(_MOST_PERIODS * np.median(steps), _LONGEST_CLOSURE):
        before, after = index[np.argmax(steps) :][:2]
        raise ValueError(
            f"The table has a gap from {before} to {after}; fill it in, or test one side."
        )
    if given is not None:
        if not 0 < given < np.inf:
            raise ValueError(f"periods_per_year must be a positive number, but is {given!r}.")
        return given
    if dates is None:
        raise ValueError(
            "The rows' labels do not show how many periods a year has; give periods_per_year, or "
            "--periods-per-year to the command."
        )
    count = _YEAR / steps.mean()
    return round(count) if abs(round(count) - count) <= _UNEVEN * count else count
