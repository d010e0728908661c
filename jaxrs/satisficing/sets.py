"""Convex sets, for decisions and for supports."""

import abc
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxrs.conic.cones.layout import Layout
from jaxrs.conic.cones.specs import SOC, Nonneg, Zero
from jaxrs.conic.program import INFINITE_BOUND
from jaxrs.runtime import checks
from jaxrs.runtime.context import fixed
from jaxrs.runtime.implicit import INWARD, when_differentiated
from jaxrs.runtime.records import replace
from jaxrs.satisficing import labels, optima
from jaxrs.satisficing.intervals import Bounds
from jaxrs.satisficing.labels import Names, Part
from jaxrs.satisficing.lowering.records import Constraints

# Rounding that a sample on the edge of a support may show, relative to the terms compared.
_EDGE = 1e-9


class Set(Part):
    """A closed convex set. `a & b` is the intersection.

    A subclass gives its `dimension` and its `constraints`. The rest have defaults.
    """

    @property
    @abc.abstractmethod
    def dimension(self) -> int | None:
        """`None` if the set fits any dimension."""

    @abc.abstractmethod
    def constraints(self, n: int) -> Constraints:
        """The set in `n` dimensions, as the rows of a cone program."""

    def contains(self, points: Float[Array, "points n"]) -> Bool[Array, " points"]:
        """Whether each point is in the set, up to rounding. A set that is not polyhedral gives its own."""
        xp, (H, h), points = checks.host(inequalities(self, points.shape[1]), points)
        slack = _EDGE * (xp.abs(points) @ xp.abs(H.T))
        return xp.all(points @ H.T - slack <= h[None], axis=1)

    @property
    def is_box(self) -> bool:
        """Whether `bounds` is the set itself."""
        return False

    @property
    def is_polyhedral(self) -> bool:
        return True

    @property
    def is_compact(self) -> bool:
        """Whether its type alone shows that the set is bounded and not empty."""
        return False

    def valid(self) -> checks.Flag:
        """Raise `ValueError` for concrete data that make no set; for traced data, a flag."""
        return np.True_

    def bounds(self, n: int) -> Bounds:
        """A box around the set that costs nothing to find."""
        return np.full(n, -np.inf), np.full(n, np.inf)

    def tight_bounds(self, n: int) -> Bounds:
        """A close box around the set; by default it costs `2n` small programs."""
        A, b, cones = self.constraints(n)
        least = optima.minima(A, b[None], np.vstack([np.eye(n), -np.eye(n)]), Layout(cones))[0]
        least = checks.host(least)[0].where(abs(least) < np.inf, least, -np.inf)
        return least[:n], -least[n:]

    def centre(self, n: int) -> Any:
        """A point of the set's own size, in or near it."""
        xp, bounds = checks.host(self.bounds(n))
        return xp.clip(np.zeros(n), *bounds)

    def parts(self) -> tuple["Set", ...]:
        """The sets that this one is the intersection of."""
        return (self,)

    def __and__(self, other: "Set") -> "Set":
        return Intersection(self, other)


class _Explicit(Set):
    """A set whose `bounds` are tight."""

    def tight_bounds(self, n: int) -> Bounds:
        return self.bounds(n)


def without_idle_rows(A: Any, b: Any) -> tuple[Array, Array]:
    """Inequalities `Ax <= b`, in which one whose bound is as good as infinite becomes `0 <= 1`."""
    xp, A, b = checks.host(A, b)
    idle = b >= INFINITE_BOUND
    return xp.where(idle[:, None], 0.0, A), xp.where(idle, 1.0, b)


def stacked(parts: Sequence[Constraints]) -> Constraints:
    """The rows of all of them, on the same variables."""
    xp, As, bs = checks.host([part.A for part in parts], [part.b for part in parts])
    cones = [cone for part in parts for cone in part.cones]
    return Constraints(xp.concatenate(As), xp.concatenate(bs), cones)


def _size(values: Array) -> Array:
    """Each entry's own size if it has one, and otherwise one."""
    return jnp.where(jnp.isfinite(values) & (values != 0), jnp.abs(values), 1.0)


class Reals(_Explicit):
    """All of space.

    Args:
        n: The dimension.
    """

    n: int = eqx.field(static=True)
    is_box: ClassVar[bool] = True

    def __init__(self, n: int):
        self.n = checks.as_count(n, "The dimension of Reals", 0)

    @property
    def dimension(self) -> int:
        return self.n

    def constraints(self, n: int) -> Constraints:
        return Constraints(np.zeros((0, n)), np.zeros(0), [])

    def contains(self, points: Array) -> Any:
        return np.ones(len(points), bool)


class Simplex(_Explicit):
    """Non-negative weights that sum to one.

    Args:
        n: The number of weights.
    """

    n: int = eqx.field(static=True)
    is_compact: ClassVar[bool] = True

    def __init__(self, n: int):
        self.n = checks.as_count(n, "The dimension of Simplex")

    @property
    def dimension(self) -> int:
        return self.n

    def constraints(self, n: int) -> Any:
        A = np.concatenate([np.ones((1, n)), -np.eye(n)])
        return Constraints(A, np.eye(1, n + 1)[0], [Zero(1), Nonneg(n)])

    def contains(self, points: Array) -> Any:
        xp, points = checks.host(points)
        return xp.all(points >= -_EDGE, axis=1) & (xp.abs(points.sum(axis=1) - 1) <= _EDGE)

    def bounds(self, n: int) -> Bounds:
        return np.zeros(n), np.ones(n)

    def centre(self, n: int) -> Any:
        return np.full(n, 1 / n)


class Box(_Explicit):
    """`lo <= z <= hi`.

    Args:
        lo: The lower bounds, which may be infinite. A scalar applies to every coordinate.
        hi: The upper bounds, likewise.

    Raises:
        ValueError: If the shapes differ, a bound is NaN, or `lo > hi` somewhere.
    """

    lo: Array
    hi: Array
    by_coordinate = ("lo", "hi")
    is_box: ClassVar[bool] = True

    def __init__(self, lo: ArrayLike, hi: ArrayLike):
        self.lo, self.hi = checks.as_float(lo, "lo"), checks.as_float(hi, "hi")
        shapes = {self.lo.shape, self.hi.shape} - {()}
        if len(shapes) > 1 or any(len(shape) > 1 for shape in shapes):
            raise ValueError(
                "lo and hi of a Box must be scalars or vectors of one length, but have shapes "
                f"{self.lo.shape} and {self.hi.shape}."
            )
        self.valid()

    @property
    def dimension(self) -> int | None:
        return next((side.size for side in (self.lo, self.hi) if side.ndim), None)

    def valid(self) -> checks.Flag:
        _, lo, hi = checks.host(self.lo, self.hi)
        ordered = (lo <= hi) & (lo < np.inf) & (hi > -np.inf)
        return checks.require(ordered, "A Box needs lo <= hi in every coordinate, and no NaN.")

    def bounds(self, n: int) -> Bounds:
        xp, lo, hi = checks.host(self.lo, self.hi)
        lo = xp.where(lo <= -INFINITE_BOUND, -np.inf, lo)
        hi = xp.where(hi >= INFINITE_BOUND, np.inf, hi)
        return xp.broadcast_to(lo, n), xp.broadcast_to(hi, n)

    def constraints(self, n: int) -> Constraints:
        xp, (lo, hi) = checks.host(self.bounds(n))
        A, b = np.concatenate([np.eye(n), -np.eye(n)]), xp.concatenate([hi, -lo])
        if xp is not np:
            b += when_differentiated(b, INWARD) * xp.tile(fixed((lo == hi) * _size(lo)), 2)
        return Constraints(*without_idle_rows(A, b), [Nonneg(2 * n)])

    def contains(self, points: Array) -> Any:
        xp, points, (lo, hi) = checks.host(points, self.bounds(points.shape[1]))
        slack = _EDGE * xp.abs(points)
        return xp.all((points + slack >= lo[None]) & (points - slack <= hi[None]), axis=1)


class Polyhedron(Set):
    """`H z <= h` and `A z = b`.

    Args:
        H: One row for each inequality; `None` if there are only equalities.
        h: Their bounds.
        A: One row for each equality; by default there are none.
        b: Their right-hand sides.

    Raises:
        ValueError: If the shapes do not match, or an entry is not finite.
    """

    H: Float[Array, "inequalities n"]
    h: Float[Array, " inequalities"]
    A: Float[Array, "equalities n"] | None
    b: Float[Array, " equalities"] | None
    by_coordinate = ("H", "A")

    def __init__(
        self,
        H: ArrayLike | None,
        h: ArrayLike | None,
        A: ArrayLike | None = None,
        b: ArrayLike | None = None,
    ):
        if (A is None) != (b is None):
            raise ValueError("A Polyhedron's equalities need both A and b.")
        self.A, self.b = (None, None) if A is None else _rows(A, b, "A", "b")
        if H is None and h is None and self.A is not None:
            H, h = np.zeros((0, self.A.shape[1])), np.zeros(0)
        self.H, self.h = _rows(H, h, "H", "h")
        if self.A is not None and self.A.shape[1] != self.dimension:
            raise ValueError(f"A has {self.A.shape[1]} columns, but H has {self.dimension}.")

    @property
    def dimension(self) -> int:
        return self.H.shape[1]

    def valid(self) -> checks.Flag:
        return checks.all_finite(self)

    def constraints(self, n: int) -> Constraints:
        rows = Constraints(*without_idle_rows(self.H, self.h), [Nonneg(self.h.size)])
        if self.b is None:
            return rows
        return stacked([rows, Constraints(self.A, self.b, [Zero(self.b.size)])])

    def centre(self, n: int) -> Any:
        """The origin's projection onto the row that it violates most."""
        xp, (H, h) = checks.host(inequalities(self, n))
        if not h.size:
            return xp.zeros(n)
        squares = xp.where(xp.any(H != 0, axis=1), xp.sum(H**2, axis=1), np.inf)
        row = xp.argmin(h / xp.sqrt(squares))
        return H[row] * xp.minimum(h[row], 0.0) / squares[row]


def _rows(matrix: Any, vector: Any, name: str, bound: str) -> tuple[Array, Array]:
    vector = labels.matched(vector, matrix.index if labels.is_table(matrix) else None, bound)
    matrix, vector = checks.as_finite(matrix, name, 2), checks.as_finite(vector, bound, 1)
    if len(matrix) != vector.size:
        raise ValueError(f"{name} has {len(matrix)} rows, but {bound} has {vector.size} entries.")
    return matrix, vector


class Ball(_Explicit):
    """`‖z - center‖ <= radius`, in the Euclidean norm.

    Args:
        center: A vector, or a scalar for every coordinate.
        radius: A finite, positive number.

    Raises:
        ValueError: If either is not so.
    """

    center: Array
    radius: Array
    by_coordinate = ("center",)
    is_polyhedral: ClassVar[bool] = False
    is_compact: ClassVar[bool] = True

    def __init__(self, center: ArrayLike, radius: ArrayLike):
        self.center = checks.as_float(center, "center")
        self.radius = checks.as_float(radius, "radius", 0)
        if self.center.ndim > 1:
            raise ValueError(f"center must be a vector, but has shape {self.center.shape}.")
        self.valid()

    @property
    def dimension(self) -> int | None:
        return self.center.size if self.center.ndim else None

    def valid(self) -> checks.Flag:
        message = "The radius of a Ball must be finite and positive; use Reals for all of space."
        return checks.require_finite(self.center, "center") & checks.require_positive(
            self.radius, message
        )

    def centre(self, n: int) -> Any:
        xp, center = checks.host(self.center)
        return xp.broadcast_to(center, n)

    def bounds(self, n: int) -> Bounds:
        xp, center, radius = checks.host(self.center, self.radius)
        return xp.broadcast_to(center - radius, n), xp.broadcast_to(center + radius, n)

    def constraints(self, n: int) -> Constraints:
        xp, radius, centre = checks.host(self.radius, self.centre(n))
        return Constraints(np.eye(n + 1)[:, 1:], xp.append(radius, centre), [SOC(n + 1)])

    def contains(self, points: Array) -> Any:
        xp, ball, points = checks.host(self, points)
        distance = xp.linalg.norm(points - ball.center.reshape(1, -1), axis=1)
        return distance <= ball.radius * (1 + _EDGE)


class Combination(Set):
    """A set made of others."""

    sets: tuple[Set, ...]

    @property
    def is_box(self) -> bool:
        return all(part.is_box for part in self.sets)

    @property
    def is_polyhedral(self) -> bool:
        return all(part.is_polyhedral for part in self.sets)

    def valid(self) -> checks.Flag:
        return checks.all_of(part.valid() for part in self.sets)


class Intersection(Combination):
    def __init__(self, *sets: Set):
        self.sets = tuple(part for whole in sets for part in as_set(whole, "Each part").parts())
        if len(sizes := {part.dimension for part in self.sets} - {None}) > 1:
            raise ValueError(f"Sets of dimensions {sizes} cannot be intersected.")

    def __repr__(self) -> str:
        return " & ".join(map(repr, self.sets))

    @property
    def dimension(self) -> int | None:
        return next((part.dimension for part in self.sets if part.dimension is not None), None)

    def parts(self) -> tuple[Set, ...]:
        return self.sets

    def aligned(self, wanted: Names | None) -> Self:
        return replace(self, sets=tuple(part.aligned(wanted) for part in self.sets))

    def constraints(self, n: int) -> Constraints:
        return stacked([part.constraints(n) for part in self.sets])

    def contains(self, points: Array) -> Any:
        return checks.all_of(part.contains(points) for part in self.sets)

    def bounds(self, n: int) -> Bounds:
        xp, boxes = checks.host([part.bounds(n) for part in self.sets])
        lo, hi = zip(*boxes, strict=True)
        return xp.max(xp.stack(lo), axis=0), xp.min(xp.stack(hi), axis=0)

    def tight_bounds(self, n: int) -> Bounds:
        explicit = self.is_box or all(isinstance(part, _Explicit) for part in self.sets)
        return self.bounds(n) if explicit else super().tight_bounds(n)

    def centre(self, n: int) -> Any:
        xp, centres, bounds = checks.host([part.centre(n) for part in self.sets], self.bounds(n))
        centres = xp.stack(centres)
        return xp.clip(centres[xp.argmax(xp.abs(centres).sum(axis=1))], *bounds)


def as_set(value: Set | Sequence[Set], name: str) -> Set:
    """A set, or a list of sets as their intersection."""
    if isinstance(value, list | tuple) and value:
        return Intersection(*value)
    if not isinstance(value, Set):
        raise ValueError(f"{name} must be a set such as jaxrs.Box(lo, hi), not {value!r}.")
    return value


def inequalities(region: Set, n: int) -> tuple[Float[Array, "sides n"], Float[Array, " sides"]]:
    """A polyhedral set as `H z <= h`."""
    H, h, cones = region.constraints(n)
    (xp, H, h), equal = checks.host(H, h), Layout(cones).plan.equality
    return xp.concatenate([H, -H[equal]]), xp.concatenate([h, -h[equal]])


def extremes(samples: Array, weights: Array | None) -> Bounds:
    """The least and the greatest of each coordinate, over the samples that have weight."""
    xp, samples, weights = checks.host(samples, weights)
    clean = xp.where(xp.isfinite(samples), samples, 0.0)
    if weights is not None:
        clean = xp.where(weights[:, None] > 0, clean, clean[xp.argmax(weights)][None])
    return xp.min(clean, axis=0), xp.max(clean, axis=0)


def widened(lo: Any, hi: Any) -> Bounds:
    """A range with a tenth of itself more on both sides."""
    xp, lo, hi = checks.host(lo, hi)
    margin = 0.1 * xp.where(hi > lo, hi - lo, xp.abs(hi))
    return lo - margin, hi + margin


def around(samples: Array, weights: Array | None = None) -> Box:
    return Box(*widened(*extremes(samples, weights)))
