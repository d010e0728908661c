"""The account that a command gives of what it used and what it left out."""

from collections.abc import Iterable

Notes = list[str]


def some(items: Iterable[object], most: int = 8) -> str:
    names = [str(item) for item in items]
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
