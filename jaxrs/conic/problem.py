"""A cone program as the methods see it, whatever built it."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxrs.conic import scalings
from jaxrs.conic.cones.group import Groups
from jaxrs.conic.scalings import Rows, Scalings
from jaxrs.conic.systems.system import System
from jaxrs_kernels import trees
from jaxrs_kernels.trees import Tree

Pair = tuple[Tree, Rows]  # variables, and one vector over the rows


class Point(NamedTuple):
    """Variables, slacks and multipliers, unscaled."""

    x: Tree
    s: Rows
    y: Rows


class Scales(NamedTuple):
    """Factors under which the data are of order one.

    `diag(rows) A diag(columns)` has entries near one, and `rows * b` and `columns * c` have
    entries near `unit`.
    """

    rows: Rows
    columns: Tree
    unit: Array


class Problem(eqx.Module):
    """Minimise `½ xᵀPx + cᵀx` subject to `Ax + s = b`, `s` in the cones."""

    system: System
    b: Rows
    c: Tree
    cones: Groups

    def objective(self, x: Tree) -> Array:
        return trees.dot(x, trees.add(self.c, self.system.quadratic(x), 0.5))

    def origin(self) -> Point:
        return Point(trees.zeros_like(self.c), trees.zeros_like(self.b), trees.zeros_like(self.b))

    def metric(self, rows: Rows) -> Scalings:
        return tuple(cone.metric(scale) for cone, scale in zip(self.cones, rows, strict=True))

    def first_guesses(self) -> tuple[Any, ...]:
        return tuple(cone.first_guess(b) for cone, b in zip(self.cones, self.b, strict=True))

    def relax(self, metric: Scalings, start: Rows, power: Array | float) -> Scalings:
        """The metric raised to a power, relative to its start."""
        return tuple(
            cone.adapt(block, scale, 0 * scale, 0 * scale, jnp.ones_like, lambda t: t**power)
            for cone, block, scale in zip(self.cones, metric, start, strict=True)
        )


class View:
    """A problem seen in one metric `D`: `Â = DA`, `ŝ = Ds`, `ŷ = D⁻ᵀy`, and `w = ŷ - ŝ`."""

    def __init__(self, problem: Problem, metric: Scalings):
        self.problem, self.metric = problem, metric
        self.prepared = [c.prepare(m) for c, m in zip(problem.cones, metric, strict=True)]

    def matvec(self, x: Tree) -> Rows:
        return scalings.apply(self.metric, self.problem.system.matvec(x))

    def rmatvec(self, rows: Rows) -> Tree:
        pulled = scalings.apply(scalings.transposed(self.metric), rows)
        return self.problem.system.rmatvec(pulled, self.problem.c)

    def slack(self, x: Tree) -> Rows:
        """The slack that `x` leaves, `b̂ - Âx`."""
        problem = self.problem
        return scalings.apply(self.metric, trees.subtract(problem.b, problem.system.matvec(x)))

    def gradient(self, x: Tree, y: Rows) -> Tree:
        """`Px + c + Âᵀy`."""
        linear = trees.add(self.problem.c, self.rmatvec(y))
        return trees.add(linear, self.problem.system.quadratic(x))

    def each(self, method: str, w: Rows, guesses: Any, *arguments: Any) -> tuple[Any, ...]:
        """Call a method of `Group` on every group."""
        parts = zip(self.problem.cones, self.prepared, w, guesses, strict=True)
        return tuple(getattr(cone, method)(*rest, *arguments) for cone, *rest in parts)

    def project(self, w: Rows, guesses: Any, exact: Array | bool) -> tuple[Rows, Any]:
        """The multiplier `ŷ` in `w`, and guesses for the next projection."""
        guesses = self.each("locate", w, guesses, exact)
        return self.each("multiplier", w, guesses), guesses

    def scale(self, point: Point) -> tuple[Rows, Rows]:
        """`ŝ` and `ŷ`."""
        dual = scalings.transposed(scalings.inverted(self.metric))
        return scalings.apply(self.metric, point.s), scalings.apply(dual, point.y)

    def unscale(self, x: Tree, w: Rows, y: Rows) -> Point:
        slack = scalings.apply(scalings.inverted(self.metric), trees.subtract(y, w))
        return Point(x, slack, scalings.apply(scalings.transposed(self.metric), y))

    def ray(self, x: Tree, y: Rows, guesses: Any) -> Point:
        """A candidate certificate: `x` with the slack nearest to `-Âx`, and `y` in its cone."""
        image = self.matvec(x)
        both = jax.tree.map(lambda a, b: jnp.stack([a, b]), image, y)
        # One loop over the two, so that the projection is compiled once.
        duals = both and jax.lax.map(lambda v: self.project(v, guesses, exact=True)[0], both)
        outside, inside = (tuple(v[i] for v in duals) for i in range(2))
        return self.unscale(x, image, outside)._replace(y=self.unscale(x, inside, inside).y)
