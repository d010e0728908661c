"""The account that a command gives of what it used and what it left out."""

import re
from collections.abc import Iterable

Notes = list[str]


def some(items: Iterable[object], most: int = 8) -> str:
    names = [str(item) for item in items]
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def printable(text: str) -> str:
    """Without the characters that steer a terminal or turn text around."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]+", " ", text)


def as_text(name: str) -> str:
    """A leading apostrophe stops a spreadsheet from reading a name as a formula, number or date."""
    risky = not name[:1].isalpha() or name.upper() in ("TRUE", "FALSE")
    months = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
    return f"'{name}" if risky or (name.upper().startswith(months) and name[-1].isdigit()) else name


def as_label(date: object) -> str:
    """A date that a spreadsheet would run as a formula, made text."""
    return as_text(str(date)) if str(date).startswith(tuple("=+-@")) else str(date)
