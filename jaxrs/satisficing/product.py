"""Cartesian products of sets."""

from collections.abc import Iterator, Sequence
from typing import Any, Self

from jax import Array

from jaxrs.runtime import checks
from jaxrs.runtime.records import replace
from jaxrs.satisficing.labels import Names
from jaxrs.satisficing.sets import Bounds, Combination, Constraints, Set, as_set, stacked


class Product(Combination):
    """The Cartesian product: each set holds its own run of coordinates, in order.

    Args:
        *sets: The factors. Each must have a dimension, so a `Box` needs a vector among its bounds.

    Raises:
        ValueError: If there is no factor, or one has no dimension.

    Example:
        >>> jaxrs.Product(jaxrs.Simplex(4), jaxrs.Reals(1)).dimension
        5
    """

    def __init__(self, *sets: Set | Sequence[Set]):
        self.sets = tuple(as_set(part, "Each factor of Product") for part in sets)
        if not sets or any(part.dimension is None for part in self.sets):
            raise ValueError(
                "Product needs one set or more, each with a dimension; give bounds or a centre "
                "as a vector."
            )

    def __repr__(self) -> str:
        return f"Product({', '.join(map(repr, self.sets))})"

    def _factors(self) -> Iterator[tuple[Set, int, slice]]:
        """Each set, with its dimension and its coordinates."""
        start = 0
        for part in self.sets:
            size = part.dimension or 0
            yield part, size, slice(start, start + size)
            start += size

    def aligned(self, wanted: Names | None) -> Self:
        parts = (part.aligned(wanted and wanted[at]) for part, _, at in self._factors())
        return replace(self, sets=tuple(parts))

    @property
    def dimension(self) -> int:
        return sum(size for _, size, _ in self._factors())

    @property
    def is_compact(self) -> bool:
        return all(part.is_compact for part in self.sets)

    def constraints(self, n: int) -> Constraints:
        def placed(rows: Constraints, at: slice) -> Constraints:
            xp, A = checks.host(rows.A)
            return rows._replace(A=xp.pad(A, ((0, 0), (at.start, n - at.stop))))

        return stacked([placed(part.constraints(size), at) for part, size, at in self._factors()])

    def contains(self, points: Array) -> Any:
        _, points = checks.host(points)
        return checks.all_of(part.contains(points[:, at]) for part, _, at in self._factors())

    def bounds(self, n: int) -> Bounds:
        return _joined([part.bounds(size) for part, size, _ in self._factors()])

    def tight_bounds(self, n: int) -> Bounds:
        return _joined([part.tight_bounds(size) for part, size, _ in self._factors()])

    def centre(self, n: int) -> Array:
        xp, centres = checks.host([part.centre(size) for part, size, _ in self._factors()])
        return xp.concatenate(centres)


def _joined(boxes: list[Bounds]) -> Bounds:
    xp, boxes = checks.host(boxes)
    lo, hi = zip(*boxes, strict=True)
    return xp.concatenate(lo), xp.concatenate(hi)
