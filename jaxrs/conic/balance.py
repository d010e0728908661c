"""Evening out the rows within each cone, by a map that keeps the cone.

A cap on a variance `t` is the cone `(1 + t, 1 - t, 2x)`, whose rows say nothing of a `t` of 1e-12.
Rotated to their sum and difference, the first two rows are `u = √2` and `v = √2 t`, and the cone is
`2uv >= ‖2x‖²`. So `u` may shrink if `v` grows as much. Other cones have such changes of units too.
The geometric fit of `equilibration`, let free in them, shows how far each cone is from even.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.conic import equilibration
from jaxrs.conic.cones.layout import Layout
from jaxrs.conic.cones.specs import SOC
from jaxrs.conic.problem import Point, Problem
from jaxrs.conic.systems.general import General
from jaxrs.conic.systems.matrices import Dense, Matrix, Sparse
from jaxrs.runtime.records import replace
from jaxrs_kernels import loops

# Rows within this factor of each other are left alone: the metric soon makes up for as much.
_EVEN = 30.0


def _partners(layout: Layout) -> np.ndarray:
    """Each grouped row itself, but for the first two of a second-order cone, which change places."""
    rows: Any = np.arange(layout.plan.source.size, dtype=np.int32)
    for stack, part in zip(layout.stacks, layout.split(rows), strict=True):  # each is a view
        if isinstance(stack, SOC) and len(part) > 1:
            part[[0, 1]] = part[[1, 0]]
    return rows


def _twins(rows: Array, columns: Array, values: Array, partners: np.ndarray) -> tuple[Array, Array]:
    """For each stored entry, the place of the one in its column and its partner's row, or else -1;
    and whether it lacks such a twin and is not just padding."""
    keys = columns, jnp.minimum(rows, jnp.asarray(partners)[rows]), values == 0, rows
    columns, pairs, zero, rows, place = jax.lax.sort((*keys, jnp.arange(rows.size)), num_keys=4)
    follows = ((columns == jnp.roll(columns, 1)) & (pairs == jnp.roll(pairs, 1))).at[0].set(False)
    second = follows & ~jnp.roll(follows, 1) & (rows != jnp.roll(rows, 1))
    twin = jnp.where(jnp.roll(second, -1), jnp.roll(place, -1), -1)
    twin = jnp.where(second, jnp.roll(place, 1), twin)
    lone = (twin < 0) & ~(follows & zero)
    return twin.at[place].set(twin), lone.at[place].set(lone)


class Rotation(NamedTuple):
    """Takes some pairs of rows to their sums and differences over √2, as in a rotated cone."""

    partners: Any = None  # with none, it changes nothing
    # 1 on the first row of such a pair, -1 on the second, and 0 on every other row.
    sign: Any = None
    twins: tuple[Array, ...] = ()  # of a sparse matrix's entries, in each of its orders

    def __call__(self, rows: Array) -> Array:
        return rows if self.partners is None else _rotated(self.sign, rows, rows[self.partners])

    def magnitudes(self, rows: Array) -> Array:
        """The product with its entries' absolute values."""
        return rows if self.partners is None else self._replace(sign=jnp.abs(self.sign))(rows)

    def of_the_others(self, layout: Layout) -> "Rotation":
        """That of the second-order cones which this one leaves alone. It takes no sparse matrix."""
        partners = _partners(layout)
        sign = np.sign(partners - np.arange(partners.size)).astype(np.int8)
        if not sign.any() or (self.partners is not None and not self.twins):
            return Rotation()
        return Rotation(partners, sign if self.sign is None else sign * (self.sign == 0))

    def matrix(self, A: Matrix) -> Matrix:
        if self.partners is None:
            return A
        if isinstance(A, Dense):
            return Dense(_rotated(self.sign[:, None], A.values, A.values[self.partners]))

        def rotated(entries: Any, rows: Array, twins: Array) -> Any:
            other = jnp.where(twins < 0, 0.0, entries.values[twins])
            return entries._replace(values=_rotated(self.sign[rows], entries.values, other))

        a, b = A.by_row, A.by_column
        both = rotated(a, a.rows, self.twins[0]), rotated(b, b.columns, self.twins[1])
        return Sparse(*both, A.shape)


def _rotated(sign: Array, own: Array, other: Array) -> Array:
    return jnp.where(sign == 0, own, 0.5**0.5 * (other + sign * own))


def rotation_of(system: General, b: Array) -> Rotation | None:
    """Of every second-order cone whose first two rows store entries in the same columns."""
    A, partners = system.A, _partners(system.layout)
    sign = jnp.asarray(np.sign(partners - np.arange(b.size)), b.dtype)
    if np.all(partners == np.arange(b.size)) or isinstance(A, Sparse) and not A.by_row.rows.size:
        return None
    if isinstance(A, Dense):
        return Rotation(partners, sign, ())
    (by_row, lone), (columns, rows, values) = _twins(*A.by_row, partners), A.by_column
    lacking = jnp.zeros(b.size, bool).at[A.by_row.rows].max(lone)
    sign = jnp.where(lacking | lacking[partners], 0.0, sign)
    return Rotation(partners, sign, (by_row, _twins(rows, columns, values, partners)[0]))


class Balance(NamedTuple):
    """A factor for each rotated row. With none, every cone is a single row."""

    rotation: Rotation | None = None
    factors: Array | None = None

    def _mapped(self, rows: Any, factors: Array) -> Any:
        """Rows that are not scaled are not rotated either, and so keep every digit."""
        plain = isinstance(rows, Array)
        scale = (lambda v: factors * v) if plain else (lambda A: A.scaled(factors))
        if self.rotation is None:
            return scale(rows)
        rotation = self.rotation._replace(sign=self.rotation.sign * (factors != 1))
        rotate: Any = rotation if plain else rotation.matrix
        return rotate(scale(rotate(rows)))

    def problem(self, problem: Problem) -> Problem:
        if self.factors is None:
            return problem
        system: Any = problem.system
        layout, factors = system.layout, self.factors
        parts = zip(problem.cones, layout.split(factors), strict=True)
        return Problem(
            replace(system, A=self._mapped(system.A, factors)),
            layout.split(self._mapped(layout.join(problem.b), factors)),
            problem.c,
            tuple(cone.rescaled(part) for cone, part in parts),
        )

    def point(self, layout: Layout, point: Point, power: int = 1) -> Point:
        """A point of the program as one of the balanced problem; the reverse with a power of -1."""
        if self.factors is None:
            return point
        s, y = (
            layout.split(self._mapped(layout.join(rows), self.factors ** (sign * power)))
            for rows, sign in ((point.s, 1), (point.y, -1))
        )
        return Point(point.x, s, y)


def of(problem: Problem) -> Balance:
    problem = loops.varying(problem)
    system = problem.system
    assert isinstance(system, General)
    A, layout, b = system.A, system.layout, system.layout.join(problem.b)
    if all(len(shape) == 1 for shape in layout.plan.shapes):
        return Balance()

    def pooled(method: str, rows: Array) -> Array:
        return layout.each(problem.cones, method, rows)

    held: Any = False  # the cones that could not be rotated
    if (rotation := rotation_of(system, b)) is not None:
        A, b = rotation.matrix(A), rotation(b)
        held = pooled("uniform", (rotation.sign == 0) & (rotation.partners != np.arange(b.size)))

    def free(logs: Array) -> Array:
        return jnp.where(held, pooled("mean", logs), pooled("freedom", logs))

    around = functools.partial(pooled, "surroundings")
    logs = equilibration.geometric(problem, A, b, free, around).rows
    used = (b != 0) | (A.row_maxima(jnp.ones_like(problem.c)) > 0)
    spread = sum(pooled("uniform", jnp.where(used, side, -jnp.inf)) for side in (logs, -logs))
    factors = jnp.where(spread > np.log(_EVEN), jnp.exp(logs - pooled("mean", logs)), 1.0)
    return Balance(rotation, factors)
