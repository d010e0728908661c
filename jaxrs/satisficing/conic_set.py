"""A set of decisions that is given by the rows of a cone program."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.conic.cones.layout import Layout
from jaxrs.conic.cones.projection import project
from jaxrs.satisficing.sets import Constraints, Set

_EDGE = 1e-9  # the rounding that a point on the boundary may show


class ConicSet(Set):
    """`b - Ax` in the cones."""

    A: Array
    b: Array
    layout: Layout = eqx.field(repr=False)
    is_polyhedral: ClassVar[bool] = False

    @property
    def dimension(self) -> int:
        return self.A.shape[1]

    def constraints(self, n: int) -> Constraints:
        return Constraints(self.A, self.b, self.layout.cones())

    def contains(self, points: Array) -> Any:
        rows, cones = self.b[None] - points @ self.A.T, self.layout.cones()
        parts = jnp.split(rows, np.cumsum([cone.rows for cone in cones])[:-1], axis=1)
        nearest = jnp.hstack(
            [jax.vmap(project, (None, 0))(*each) for each in zip(cones, parts, strict=True)]
        )
        return jnp.linalg.norm(rows - nearest, axis=1) <= _EDGE * jnp.linalg.norm(rows, axis=1)
