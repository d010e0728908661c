"""The labels of a table that a model was built from.

They are no part of the model's pytree, so they never cause a compilation, and models of different
tables can be stacked. A model that has passed through a JAX transformation has none.
"""

from typing import Any, NamedTuple


class Labels(NamedTuple):
    rows: Any
    columns: tuple[Any, ...]  # None for one that has no name
    decisions: tuple[Any, ...] | None = None


def is_table(value: Any) -> bool:
    return hasattr(value, "columns") and hasattr(value, "iloc")


def of(table: Any) -> Labels | None:
    return Labels(table.index, tuple(table.columns)) if is_table(table) else None


def matched(value: Any, wanted: tuple[Any, ...] | None, name: str) -> Any:
    """A table's columns, or a series' entries, in the order of some labels.

    Anything else is taken by position, and so is a table that has none of the labels.
    """
    if wanted is None or not hasattr(value, "iloc"):
        return value
    present = list(value.columns if is_table(value) else value.index)
    if tuple(present) == wanted or not set(present) & set(wanted):
        return value
    spare = [label for label in present if label not in wanted]
    if missing := [label for label in wanted if label is not None and label not in present]:
        raise ValueError(f"{name} lacks {', '.join(map(repr, missing))}; it has {present}.")
    if len(set(present)) < len(present) or (None in wanted and len(spare) != 1):
        raise ValueError(f"{name} cannot be matched by label to {list(wanted)}; it has {present}.")
    places = [present.index(spare[0] if label is None else label) for label in wanted]
    return value.iloc[:, places] if is_table(value) else value.iloc[places]
