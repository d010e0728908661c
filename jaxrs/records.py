"""Changing fields of frozen modules."""

from typing import Any


def replace(module: Any, **fields: Any) -> Any:
    """A copy of a module with some fields changed, and its constructor skipped."""
    copy = object.__new__(type(module))
    copy.__dict__.update({**module.__dict__, **fields})
    return copy
