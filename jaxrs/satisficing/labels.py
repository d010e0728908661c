"""The labels of pandas arguments, and the one way in which they are matched.

They are no part of a pytree, so they never cause a compilation, and models of different tables can be
stacked. What has passed through a JAX transformation has none.
"""

import inspect
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from jaxrs.runtime import checks
from jaxrs.runtime.checks import is_table
from jaxrs.runtime.records import Readable, replace

Names = tuple[Any, ...]  # None stands for one that has no name
_SHOWN = 8  # labels, in a message


class Labels(NamedTuple):
    rows: Any
    columns: Names
    decisions: Names | None = None


def of(table: Any) -> Labels | None:
    return Labels(table.index, tuple(table.columns)) if is_table(table) else None


def names_of(value: Any) -> Names | None:
    """A table's columns, or a series' index."""
    if not hasattr(value, "iloc"):
        return None
    return tuple(value.columns if is_table(value) else value.index)


def _listed(names: Sequence[Any]) -> str:
    return ", ".join(map(repr, names[:_SHOWN])) + " and more" * (len(names) > _SHOWN)


def places(present: Names, wanted: Names, name: str) -> list[int]:
    """Where each wanted label is. Both must hold the same ones."""
    if present == wanted:
        return list(range(len(wanted)))
    place, known = {label: i for i, label in enumerate(present)}, set(wanted)
    missing = [label for label in wanted if label is not None and label not in place]
    spare = [label for label in present if label not in known]
    if None in known and None not in place and len(spare) == 1:
        place[None] = place.pop(spare.pop())
    if missing:
        fault = f"lacks {_listed(missing)}, and has {_listed(present)}"
    elif spare:
        fault = f"also has {_listed(spare)}"
    elif not len(place) == len(present) == len(known) == len(wanted):
        fault = f"has {_listed(present)}, which do not pair off with {_listed(wanted)}"
    else:
        return [place[label] for label in wanted]
    raise ValueError(
        f"{name} is matched by label, but {fault}. Mend its labels, or give its .to_numpy() to take "
        "it by position."
    )


def matched(value: Any, wanted: Any, name: str) -> Any:
    """A table's columns, or a series' entries, in the order of some labels.

    An array is taken by position, and so is anything if there are no labels to match.
    """
    if wanted is None or (present := names_of(value)) is None:
        return value
    order = places(present, tuple(wanted), name)
    return value.iloc[:, order] if is_table(value) else value.iloc[order]


def chosen(members: Any, n: int, names: Names | None, name: str) -> np.ndarray:
    """Which of `n` entries a mask, some labels, or else some positions stand for."""
    listed = [members] if np.ndim(members) == 0 and not isinstance(members, set) else list(members)
    if any(np.asarray(member).dtype == bool for member in listed):
        mask = np.asarray(matched(members, names, name))
        if mask.dtype != bool or mask.shape != (n,):
            raise ValueError(f"As a mask, {name} must hold True or False for each of {n} columns.")
        return mask
    # Where some labels are whole numbers, a position could pass for a label.
    by_position = not any(isinstance(label, int | np.integer) for label in names or ())
    found = np.zeros(n, int)
    for member in listed:
        if names is not None and member in names:
            found += [label == member for label in names]
        elif by_position and np.asarray(member).dtype.kind in "iu" and -n <= member < n:
            found[member] += 1
        else:
            known = f"positions 0 to {n - 1}" if names is None else f"the columns {_listed(names)}"
            raise ValueError(f"{name} names {member!r}, which is none of {known}.")
    if found.max() > 1:
        raise ValueError(f"{name} names a column twice. A mask must hold True and False.")
    return found > 0


class _Remembering(type(Readable)):  # type: ignore[misc]
    """Keeps the arguments' labels beside a new module's fields, where equinox would refuse them."""

    def __call__(cls, *arguments: Any, **keywords: Any) -> Any:
        if not any(hasattr(value, "iloc") for value in (*arguments, *keywords.values())):
            return super().__call__(*arguments, **keywords)
        call = inspect.signature(cls.__init__).bind(None, *arguments, **keywords)  # type: ignore[misc]
        given = {name: call.arguments[name] for name in cls.by_coordinate if name in call.arguments}
        names = next(filter(None, map(names_of, given.values())), None)
        call.arguments.update({name: matched(value, names, name) for name, value in given.items()})
        part = super().__call__(*call.args[1:], **call.kwargs)
        part.__dict__["_labels"] = {name: names for name in given if names_of(given[name])}
        return part


class Part(Readable, metaclass=_Remembering):
    """A set or a penalty, which is made before the model whose labels it must follow."""

    # The arguments, and fields, whose last axis runs over the coordinates.
    by_coordinate: ClassVar[tuple[str, ...]] = ()

    def aligned(self, wanted: Names | None) -> Self:
        """With the fields that came from pandas in the order of these labels."""
        if wanted is None or not self.__dict__.get("_labels"):
            return self
        fields = {
            name: checks.host(getattr(self, name))[1][..., places(present, wanted, name)]
            for name, present in self.__dict__["_labels"].items()
        }
        return replace(self, **checks.on_device(fields), _labels={})


def aligned(part: Any, wanted: Names | None) -> Any:
    """A part, or a list of them. Anything else is left for its user to refuse."""
    if isinstance(part, list | tuple):
        return [aligned(each, wanted) for each in part]
    return part.aligned(wanted) if isinstance(part, Part) else part
