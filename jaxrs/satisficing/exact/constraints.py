"""Rows `b - Au` that must lie in cones, and what a primal-dual step needs of each kind of cone.

A step changes the slack `s` by `ds` and the multiplier to `y⁺ = aim - W ds`. For an inequality
`aim = μ / s` and `W = y / s`, and a second-order cone has the scaling of Nesterov and Todd. An equality
has no slack: its `W` is merely large, as in the method of multipliers, so rows may repeat each other.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxrs.conic.cones.specs import SOC, Cone, Nonneg, Zero
from jaxrs_kernels.blocks import positive_or


def _mirrored(v: Array) -> Array:
    return jnp.concatenate([v[:1], -v[1:]])


def determinant(v: Array) -> Array:
    length = jnp.linalg.norm(v[1:])
    return (v[0] - length) * (v[0] + length)


def inverse(v: Array) -> Array:
    """In the Jordan algebra of the second-order cone."""
    return _mirrored(v) / determinant(v)


def scaling(s: Array, y: Array) -> Array:
    """The matrix of Nesterov and Todd, which takes `s` to `y`."""
    size_s, size_y = jnp.sqrt(determinant(s)), jnp.sqrt(determinant(y))
    axis = _mirrored(s) / size_s + y / size_y
    outer = jnp.outer(axis, axis) / (1 + s @ y / (size_s * size_y))
    return size_y / size_s * (outer - jnp.diag(_mirrored(jnp.ones_like(s))))


def _inverse_step(v: Array, dv: Array) -> Array:
    """One over the step that takes `v` to the edge of the second-order cone; or not positive."""
    along, curvature = inverse(v) @ dv, _mirrored(dv) @ dv / determinant(v)
    return jnp.sqrt(jnp.maximum(along**2 - curvature, 0.0)) - along


class Scaling(NamedTuple):
    """The block-diagonal `W`."""

    linear: Float[Array, " linear"]
    cones: tuple[Float[Array, "d d"], ...]


class Constraints(eqx.Module):
    """The equalities come first, then the inequalities, then the second-order cones."""

    A: Float[Array, "rows u"]
    b: Float[Array, " rows"]
    width: Float[Array, " rows"]  # how much a typical change of the variables moves each row
    own: Float[Array, " rows"]  # one for a row of the decisions, and zero for a row on `k`
    equalities: int = eqx.field(static=True)
    cones: tuple[int, ...] = eqx.field(static=True)

    @property
    def linear(self) -> int:
        return self.b.size - sum(self.cones)

    @property
    def equal(self) -> np.ndarray:
        return np.arange(self.b.size) < self.equalities

    @property
    def axis(self) -> np.ndarray:
        """The middle of each cone: the identity of its algebra, and zero for an equality."""
        heads = [np.eye(size)[0] for size in self.cones]
        return np.concatenate([~self.equal[: self.linear], *heads]).astype(float)

    @property
    def share(self) -> np.ndarray:
        """Of the barrier, for each row. The inequalities together weigh as much as one row of every
        sample, and so do the second-order cones: a weaker curved wall lets the path crawl along it."""
        counts = self.linear - self.equalities, len(self.cones)
        return 1 / np.repeat(counts, [self.linear, sum(self.cones)])

    def parts(self, v: Any) -> list[Any]:
        """The linear rows, and then each second-order cone's."""
        ends = self.linear + np.cumsum([0, *self.cones])
        return [v[a:b] for a, b in zip([0, *ends], ends, strict=False)]

    def depth(self, v: Array) -> Array:
        """How far inside its cone each row is, the same across a cone."""
        linear, *cones = self.parts(v)
        linear = jnp.where(self.equal[: self.linear], -jnp.abs(linear), linear)
        inside = (jnp.full_like(c, c[0] - jnp.linalg.norm(c[1:])) for c in cones)
        return jnp.concatenate([linear, *inside])

    def violations(self, u: Array) -> Array:
        """By how much each of the decisions' rows is missed."""
        return jnp.maximum(-self.depth(self.b - self.A @ u), 0.0) * self.own

    def moved_in(self, s: Array, depth: Array) -> Array:
        """The slacks, moved along each cone's axis until they are at least this deep."""
        return s + self.axis * jnp.maximum(depth - self.depth(s), 0.0)

    def central(self, s: Array) -> Array:
        """The multipliers on the central path at `μ = 1`, which are minus the barrier's gradient."""
        linear, *cones = self.parts(s)
        inverses = [1 / positive_or(linear, jnp.inf), *map(inverse, cones)]
        return self.share * jnp.concatenate(inverses)

    def barrier(self, s: Array) -> Array:
        linear, *cones = self.parts(s)
        logs = jnp.sum(jnp.log(linear[self.equalities :]))
        curved = sum(jnp.log(determinant(cone)) / 2 for cone in cones)
        return -self.share[0] * logs - self.share[-1] * curved

    def weights(self, s: Array, y: Array, stiffness: Array) -> Scaling:
        ratio = jnp.where(self.equal, stiffness / self.width**2, y / jnp.where(self.equal, 1.0, s))
        cones = map(scaling, self.parts(s)[1:], self.parts(y)[1:])
        return Scaling(self.parts(ratio)[0], tuple(cones))

    def weighed(self, weights: Scaling, v: Array) -> Array:
        """`W v`, for a vector or a matrix."""
        linear, *cones = self.parts(v)
        diagonal = weights.linear.reshape(-1, *[1] * (v.ndim - 1))
        return jnp.concatenate([diagonal * linear, *map(jnp.matmul, weights.cones, cones)])

    def inverse_step(self, v: Array, dv: Array, linear: bool = True) -> Array:
        """One over the longest step that keeps `v` in the cones, or zero if any step does."""
        rows = slice(self.equalities, self.linear if linear else 0)
        cones = map(_inverse_step, self.parts(v)[1:], self.parts(dv)[1:])
        return jnp.max(jnp.concatenate([-dv[rows] / v[rows], *(c[None] for c in cones)]), initial=0)


def grouped(cones: list[Cone]) -> tuple[np.ndarray, int, tuple[int, ...]]:
    """The order in which `Constraints` holds the rows of these cones, and its last two fields."""
    kinds = [(Zero, Nonneg, SOC).index(type(cone)) for cone in cones for _ in range(cone.rows)]
    sizes = tuple(cone.rows for cone in cones if isinstance(cone, SOC))
    return np.argsort(kinds, kind="stable"), kinds.count(0), sizes
