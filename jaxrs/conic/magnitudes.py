"""The sizes of the terms that a program's residuals are held against."""

import jax.numpy as jnp
from jax import Array

from jaxrs.conic.problem import Problem, Scales
from jaxrs.conic.systems.general import General


class Magnitudes:
    """A program's matrices in absolute value, on flat vectors, with its equilibration."""

    def __init__(self, problem: Problem, scales: Scales):
        system = problem.system
        assert isinstance(system, General)
        self.A, self.P, self.layout, self.cones = system.A, system.P, system.layout, problem.cones
        self.rows, self.columns = self.layout.join(scales.rows), scales.columns
        self.size = self.A.map(jnp.abs)
        self.curvature = None if self.P is None else self.P.map(jnp.abs)

    def uniform(self, magnitudes: Array) -> Array:
        return self.layout.each(self.cones, "uniform", magnitudes)

    def row_terms(self, x: Array) -> Array:
        return self.uniform(self.size @ jnp.abs(x))

    def column_terms(self, y: Array) -> Array:
        return self.size.T @ self.uniform(jnp.abs(y))

    def curvature_terms(self, x: Array) -> Array:
        return jnp.zeros_like(x) if self.curvature is None else self.curvature @ jnp.abs(x)
