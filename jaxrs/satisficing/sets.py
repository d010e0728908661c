"""Convex sets, for decisions and for supports."""

import abc
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrs import checks
from jaxrs.conic.cones.specs import SOC, Cone, Nonneg, Zero
from jaxrs.conic.program import ConeProgram
from jaxrs.conic.solve import solve
from jaxrs.conic.status import Status
from jaxrs_kernels.blocks import positive_or

# Rounding that a sample on the edge of a support may show, relative to the terms compared.
_EDGE = 1e-9


class Constraints(NamedTuple):
    """`b - Ax` in the cones, with every entry finite."""

    A: Array
    b: Array
    cones: list[Cone]


class Set(eqx.Module):
    """A closed convex set. `a & b` is the intersection."""

    @property
    @abc.abstractmethod
    def dimension(self) -> int | None:
        """`None` if the set fits any dimension."""

    @abc.abstractmethod
    def _constraints(self, n: int) -> Constraints: ...

    @abc.abstractmethod
    def _contains(self, points: Array) -> Array: ...

    def _valid(self) -> Array:
        return jnp.asarray(True)

    def _bounds(self, n: int) -> tuple[Array, Array]:
        """A box around the set that costs nothing to find."""
        return jnp.full(n, -jnp.inf), jnp.full(n, jnp.inf)

    def _centre(self, n: int) -> Array:
        return jnp.clip(jnp.zeros(n), *self._bounds(n))

    def _reach(self, directions: Array) -> Array:
        """The largest product of each row of `directions` with a point of the set."""
        A, b, cones = self._constraints(directions.shape[1])

        def one(direction: Array) -> Array:
            found = solve(ConeProgram(A, b, -direction, cones=cones))
            return jnp.where(found.status == int(Status.SOLVED), -found.objective, jnp.inf)

        return jax.vmap(one)(directions)

    def _parts(self) -> tuple["Set", ...]:
        return (self,)

    def __and__(self, other: "Set") -> "Set":
        return Intersection(self, other)


def product(a: Array, b: Array) -> Array:
    """`a * b`, where zero times infinity is zero and an infinite result has no derivative."""
    infinite = jnp.isinf(a) | jnp.isinf(b)
    limit = jnp.where((a == 0) | (b == 0), 0.0, jax.lax.stop_gradient(a * b))
    return jnp.where(infinite, limit, jnp.where(infinite, 0.0, a) * jnp.where(infinite, 0.0, b))


def box_reach(directions: Array, lo: Array, hi: Array) -> Array:
    """`Set._reach` for a box."""
    lo, hi = (jnp.broadcast_to(side, directions.shape) for side in (lo, hi))
    return jnp.sum(product(directions, jnp.where(directions > 0, hi, lo)), axis=-1)


class Reals(Set):
    """All of `n`-dimensional space."""

    n: int = eqx.field(static=True)

    def __init__(self, n: int):
        self.n = checks.as_count(n, "The dimension of Reals", 0)

    @property
    def dimension(self) -> int:
        return self.n

    def _constraints(self, n: int) -> Constraints:
        return Constraints(jnp.zeros((0, n)), jnp.zeros(0), [])

    def _contains(self, points: Array) -> Array:
        return jnp.ones(len(points), bool)

    def _reach(self, directions: Array) -> Array:
        return box_reach(directions, *self._bounds(self.n))


class Simplex(Set):
    """`n` non-negative weights that sum to one."""

    n: int = eqx.field(static=True)

    def __init__(self, n: int):
        self.n = checks.as_count(n, "The dimension of Simplex")

    @property
    def dimension(self) -> int:
        return self.n

    def _constraints(self, n: int) -> Constraints:
        A = jnp.concatenate([jnp.ones((1, n)), -jnp.eye(n)])
        return Constraints(A, jnp.eye(n + 1)[0], [Zero(1), Nonneg(n)])

    def _contains(self, points: Array) -> Array:
        return jnp.all(points >= -_EDGE, axis=1) & (jnp.abs(points.sum(axis=1) - 1) <= _EDGE)

    def _bounds(self, n: int) -> tuple[Array, Array]:
        return jnp.zeros(n), jnp.ones(n)

    def _centre(self, n: int) -> Array:
        return jnp.full(n, 1 / n)

    def _reach(self, directions: Array) -> Array:
        return jnp.max(directions, axis=1)


class Box(Set):
    """`lo <= z <= hi`. Bounds may be infinite, and a scalar applies to every coordinate."""

    lo: Array
    hi: Array

    def __init__(self, lo: ArrayLike, hi: ArrayLike):
        self.lo, self.hi = checks.as_float(lo, "lo"), checks.as_float(hi, "hi")
        shapes = {self.lo.shape, self.hi.shape} - {()}
        if len(shapes) > 1 or any(len(shape) > 1 for shape in shapes):
            raise ValueError(
                "lo and hi of a Box must be scalars or vectors of one length, but have shapes "
                f"{self.lo.shape} and {self.hi.shape}."
            )
        with jax.ensure_compile_time_eval():
            self._valid()

    @property
    def dimension(self) -> int | None:
        return next((side.size for side in (self.lo, self.hi) if side.ndim), None)

    def _valid(self) -> Array:
        ordered = (self.lo <= self.hi) & (self.lo < jnp.inf) & (self.hi > -jnp.inf)
        return checks.require(ordered, "A Box needs lo <= hi in every coordinate, and no NaN.")

    def _bounds(self, n: int) -> tuple[Array, Array]:
        return jnp.broadcast_to(self.lo, n), jnp.broadcast_to(self.hi, n)

    def _constraints(self, n: int) -> Constraints:
        lo, hi = self._bounds(n)
        A, b = jnp.concatenate([jnp.eye(n), -jnp.eye(n)]), jnp.concatenate([hi, -lo])
        return Constraints(
            A * jnp.isfinite(b)[:, None], jnp.where(b < jnp.inf, b, 1.0), [Nonneg(2 * n)]
        )

    def _contains(self, points: Array) -> Array:
        lo, hi = self._bounds(points.shape[1])
        slack = _EDGE * jnp.abs(points)
        return jnp.all((points + slack >= lo[None]) & (points - slack <= hi[None]), axis=1)

    def _reach(self, directions: Array) -> Array:
        return box_reach(directions, *self._bounds(directions.shape[1]))


class Polyhedron(Set):
    """`H z <= h`."""

    H: Array
    h: Array

    def __init__(self, H: ArrayLike, h: ArrayLike):
        self.H, self.h = checks.as_float(H, "H", 2), checks.as_float(h, "h", 1)
        if len(self.H) != self.h.size:
            raise ValueError(f"H has {len(self.H)} rows, but h has {self.h.size} entries.")
        self._valid()

    @property
    def dimension(self) -> int:
        return self.H.shape[1]

    def _valid(self) -> Array:
        return checks.require_finite(self.H, "H") & checks.require_finite(self.h, "h")

    def _constraints(self, n: int) -> Constraints:
        return Constraints(self.H, self.h, [Nonneg(self.h.size)])

    def _contains(self, points: Array) -> Array:
        slack = _EDGE * (jnp.abs(points) @ jnp.abs(self.H.T))
        return jnp.all(points @ self.H.T - slack <= self.h[None], axis=1)


class Ball(Set):
    """`‖z - center‖ <= radius`, in the Euclidean norm."""

    center: Array
    radius: Array

    def __init__(self, center: ArrayLike, radius: ArrayLike):
        self.center, self.radius = (
            checks.as_float(center, "center"),
            checks.as_float(radius, "radius", 0),
        )
        if self.center.ndim > 1:
            raise ValueError(f"center must be a vector, but has shape {self.center.shape}.")
        with jax.ensure_compile_time_eval():
            self._valid()

    @property
    def dimension(self) -> int | None:
        return self.center.size if self.center.ndim else None

    def _valid(self) -> Array:
        sized = jnp.isfinite(self.radius) & (self.radius > 0)
        return checks.require_finite(self.center, "center") & checks.require(
            sized, "The radius of a Ball must be finite and positive; use Reals for all of space."
        )

    def _centre(self, n: int) -> Array:
        return jnp.broadcast_to(self.center, n)

    def _bounds(self, n: int) -> tuple[Array, Array]:
        return self._centre(n) - self.radius, self._centre(n) + self.radius

    def _constraints(self, n: int) -> Constraints:
        return Constraints(
            jnp.eye(n + 1)[:, 1:], jnp.append(self.radius, self._centre(n)), [SOC(n + 1)]
        )

    def _contains(self, points: Array) -> Array:
        distance = jnp.linalg.norm(points - self._centre(points.shape[1])[None], axis=1)
        return distance <= self.radius * (1 + _EDGE)

    def _reach(self, directions: Array) -> Array:
        square = jnp.sum(directions**2, axis=1)
        length = jnp.where(square > 0, jnp.sqrt(positive_or(square, 1.0)), 0.0)
        return directions @ self._centre(directions.shape[1]) + self.radius * length


class Intersection(Set):
    sets: tuple[Set, ...]

    def __init__(self, *sets: Set):
        self.sets = tuple(part for whole in sets for part in as_set(whole, "Each part")._parts())
        if len(sizes := {part.dimension for part in self.sets} - {None}) > 1:
            raise ValueError(f"Sets of dimensions {sizes} cannot be intersected.")

    @property
    def dimension(self) -> int | None:
        return next((part.dimension for part in self.sets if part.dimension is not None), None)

    def _parts(self) -> tuple[Set, ...]:
        return self.sets

    def _valid(self) -> Array:
        return jnp.all(jnp.stack([part._valid() for part in self.sets]))

    def _constraints(self, n: int) -> Constraints:
        A, b, cones = zip(*(part._constraints(n) for part in self.sets), strict=True)
        return Constraints(
            jnp.concatenate(A), jnp.concatenate(b), [c for some in cones for c in some]
        )

    def _contains(self, points: Array) -> Array:
        return jnp.all(jnp.stack([part._contains(points) for part in self.sets]), axis=0)

    def _bounds(self, n: int) -> tuple[Array, Array]:
        lo, hi = zip(*(part._bounds(n) for part in self.sets), strict=True)
        return jnp.max(jnp.stack(lo), axis=0), jnp.min(jnp.stack(hi), axis=0)

    def _centre(self, n: int) -> Array:
        centres = jnp.stack([part._centre(n) for part in self.sets])
        return jnp.clip(centres[jnp.argmax(jnp.abs(centres).sum(axis=1))], *self._bounds(n))

    def _reach(self, directions: Array) -> Array:
        if is_box(self):
            return box_reach(directions, *self._bounds(directions.shape[1]))
        return super()._reach(directions)


def as_set(value: Set | Sequence[Set], name: str) -> Set:
    """A set, or a list of sets as their intersection."""
    if isinstance(value, list | tuple) and value:
        return Intersection(*value)
    if not isinstance(value, Set):
        raise ValueError(f"{name} must be a set such as jaxrs.Box(lo, hi), not {value!r}.")
    return value


def is_box(region: Set) -> bool:
    return all(isinstance(part, Box | Reals) for part in region._parts())


def is_polyhedral(region: Set) -> bool:
    return not any(isinstance(part, Ball) for part in region._parts())


def tight_bounds(region: Set, n: int) -> tuple[Array, Array]:
    """The smallest box around the set; a polyhedron costs `2n` linear programs."""
    if not any(isinstance(part, Polyhedron) for part in region._parts()):
        return region._bounds(n)
    reach = region._reach(jnp.concatenate([-jnp.eye(n), jnp.eye(n)]))
    return -reach[:n], reach[n:]


def inequalities(region: Set, n: int) -> tuple[Array, Array]:
    """A polyhedral set as `H z <= h`."""
    H, h, cones = region._constraints(n)
    start = 0
    for cone in cones:
        if isinstance(cone, Zero):
            rows = slice(start, start + cone.rows)
            H, h = jnp.concatenate([H, -H[rows]]), jnp.concatenate([h, -h[rows]])
        start += cone.rows
    return H, h


def around(samples: Array, axis: int | None = 0) -> Box:
    """The range of the samples, widened on both sides by a tenth of itself."""
    with jax.ensure_compile_time_eval():
        clean = jnp.where(jnp.isfinite(samples), samples, 0.0)
        lo, hi = jnp.min(clean, axis=axis), jnp.max(clean, axis=axis)
        margin = 0.1 * jnp.where(hi > lo, hi - lo, jnp.abs(hi))
        return Box(lo - margin, hi + margin)
