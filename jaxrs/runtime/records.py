"""Frozen modules: changing their fields, and printing them."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxrs.runtime import checks


def replace(module: Any, **fields: Any) -> Any:
    """A copy of a module with some fields changed, and its constructor skipped."""
    copy = object.__new__(type(module))
    copy.__dict__.update({**module.__dict__, **fields})
    return copy


class Static(eqx.Module):
    """A hashable value as a pytree with no leaves, so that it is part of an executable's name."""

    value: Any = eqx.field(static=True)


class Stored(eqx.Module):
    """A module that users may have pickled. A field that a pickle lacks takes its default."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        fields = (f for f in dataclasses.fields(self) if f.default is not dataclasses.MISSING)
        self.__dict__.update({field.name: field.default for field in fields} | state)


def brief(value: Any) -> str:
    """A few numbers in full, and a larger or traced array by its shape."""
    if isinstance(value, tuple):
        return f"({', '.join(map(brief, value))})"
    if not isinstance(value, jax.Array | np.ndarray):
        return repr(value)
    known = checks.concrete(value)
    if known is None or known.size > 8 or known.ndim > 1:
        return f"<{' × '.join(map(str, value.shape)) or 'traced'} array>"
    numbers = ", ".join(f"{number:.6g}" for number in known.ravel())
    return f"[{numbers}]" if known.ndim else numbers


class Readable(Stored):
    """A module that prints on one line, much as it was written."""

    def __repr__(self) -> str:
        shown = (
            f"{field.name}={brief(value)}"
            for field in dataclasses.fields(self)
            if field.repr and (value := getattr(self, field.name)) is not None
        )
        return f"{type(self).__name__}({', '.join(shown)})"
