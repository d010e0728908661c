"""The recourse of network lot-sizing, whose flows reduce to a graph Laplacian."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxrs.conic.cones.specs import Nonneg
from jaxrs.conic.program import ConeProgram
from jaxrs.conic.solve import solve
from jaxrs.runtime import checks, memory
from jaxrs.satisficing.biaffine import from_array
from jaxrs.satisficing.evaluations import Dualisable
from jaxrs.satisficing.optima import optimal_value
from jaxrs.satisficing.recourse import Recourse
from jaxrs.satisficing.sets import Set


class Transshipment(Dualisable):
    """`order_cost · x`, plus the cheapest moves and emergency orders that meet the demand `z`."""

    order_cost: Array
    costs: Array  # moving from node i to node j; the last row orders in an emergency
    rule: str = eqx.field(static=True, default="dual")

    def bind(self, n_x: int, n_z: int, decisions: Set, support: Set) -> Self:
        return self

    def footprint(self, samples: int, n_x: int, n_z: int) -> float:
        return 4.0 * n_x**3

    def _incidence(self) -> np.ndarray:
        """For each flow, what it takes from each node."""
        n = self.order_cost.size
        return np.kron(np.eye(n + 1, n), np.ones((n, 1))) - np.tile(np.eye(n), (n + 1, 1))

    def as_recourse(self, model: Any) -> Recourse:
        """The same cost, as a general second stage that is bound to the model."""
        n, costs = self.order_cost.size, np.asarray(self.costs).ravel()
        memory.require_numbers(4.0 * n**4, f"The audit of a network of {n:,} nodes")
        B = np.vstack([-self._incidence().T, np.eye(costs.size)])
        tensor = np.zeros((n + costs.size + 1, n + 1, n + 1))
        tensor[:n], tensor[-1, :n, n] = self.coefficients(n, n), self.order_cost
        return Recourse(B, costs, from_array(tensor)).bind(n, n, model.decisions, model.support)

    def __call__(self, x: Array, z: Array) -> Array:
        n, incidence = x.size, self._incidence()
        A = scipy.sparse.vstack([scipy.sparse.coo_array(incidence), -scipy.sparse.eye_array(n)])
        # The dual program, in the prices ρ: it has n variables where the flows have n².
        b = jnp.concatenate([self.costs.ravel(), jnp.zeros(n)])
        signs = scipy.sparse.diags_array(np.repeat([-1.0, 1.0], [n * n + n, n]))
        program = ConeProgram(signs @ A, b, x - z, cones=[Nonneg(b.size)])
        return self.order_cost @ x - optimal_value(solve(program))

    def coefficients(self, n_x: int, n_z: int) -> Any:
        """The shortages `z - x`."""
        eye, last = np.eye(n_x, n_x + 1), np.eye(n_x + 1)[-1]
        return last[:, None] * eye[:, None] - eye[..., None] * last

    def valid(self) -> checks.Flag:
        _, costs = checks.host(self.costs)
        return super().valid() & checks.require(
            costs >= 0, "emergency_cost and transport_cost must not be negative."
        )
