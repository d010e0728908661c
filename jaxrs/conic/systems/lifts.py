"""Cones that are linear images of others: `{c : c - Qv in head, v in tail}`.

Every use of such a cone has its own `v` but the same `Q`. That Kronecker structure lets a linear
system eliminate `v` with one small matrix `Q W⁻¹ Qᵀ` for each use.
"""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxrs.conic import scalings
from jaxrs.conic.cones.group import Groups
from jaxrs.conic.cones.layout import Layout
from jaxrs.conic.cones.orthant import Orthant
from jaxrs.conic.scalings import Rows, Scalings
from jaxrs_kernels import blocks


class Lift(eqx.Module):
    """`Q`, on arrays with two trailing axes over the uses."""

    # Whether some multipliers may be far above their scale. The metric then needs a wider range, though
    # that costs the linear system digits.
    stiff: bool = eqx.field(static=True, default=False, kw_only=True)

    @property
    @abc.abstractmethod
    def height(self) -> int:
        """The number of rows of `Q`."""

    @property
    @abc.abstractmethod
    def shapes(self) -> tuple[tuple[int, ...], ...]: ...

    @abc.abstractmethod
    def tail(self) -> Groups: ...

    @abc.abstractmethod
    def __call__(self, v: Rows) -> Array: ...

    @abc.abstractmethod
    def pull(self, c: Array) -> Rows:
        """`Qᵀ c`."""

    @abc.abstractmethod
    def compliance(self, roots: Scalings, uses: tuple[int, ...]) -> Array:
        """`Q (RᵀR)⁻¹ Qᵀ`."""


class DenseLift(Lift):
    matrix: Array  # (height, grouped rows of the layout)
    layout: Layout

    @property
    def height(self) -> int:
        return self.matrix.shape[0]

    @property
    def shapes(self) -> tuple[tuple[int, ...], ...]:
        return self.layout.plan.shapes

    def tail(self) -> Groups:
        return self.layout.groups(self.matrix.dtype, batch_axes=2)

    def __call__(self, v: Rows) -> Array:
        return jnp.tensordot(self.matrix, self.layout.join(v), 1)

    def pull(self, c: Array) -> Rows:
        return self.layout.split(jnp.tensordot(self.matrix.T, c, 1))

    def compliance(self, roots: Scalings, uses: tuple[int, ...]) -> Array:
        softened = scalings.transposed(scalings.inverted(roots))

        def soften(row: Array) -> Array:
            spread = jnp.broadcast_to(blocks.expand(row, 3), (row.size, *uses))
            return self.layout.join(scalings.apply(softened, self.layout.split(spread)))

        columns = jax.vmap(soften, out_axes=1)(self.matrix)
        return blocks.inner(columns, columns)


class NetworkLift(Lift):
    """Flows `v[i, j] >= 0` from node `i` to node `j`, with one more source that is no node.

    `Qv` is the total cost, then each node's outflow less its inflow.
    """

    costs: Array  # (nodes + 1, nodes)

    @property
    def height(self) -> int:
        return self.costs.shape[0]

    @property
    def shapes(self) -> tuple[tuple[int, ...], ...]:
        return (self.costs.shape,)

    def tail(self) -> Groups:
        return (Orthant(jnp.asarray(False)),)

    def __call__(self, v: Rows) -> Array:
        (flow,) = v
        cost = jnp.tensordot(self.costs, flow, 2)
        return jnp.concatenate([cost[None], blocks.summed(flow[:-1], 1) - blocks.summed(flow, 0)])

    def pull(self, c: Array) -> Rows:
        leaving = jnp.concatenate([c[1:], jnp.zeros_like(c[:1])])
        return (blocks.expand(self.costs, 4) * c[None, :1] + leaving[:, None] - c[None, 1:],)

    def compliance(self, roots: Scalings, uses: tuple[int, ...]) -> Array:
        """A graph Laplacian, bordered by the cost row."""
        soft = roots[0].inverse(jnp.ones((*self.costs.shape, *uses), self.costs.dtype)) ** 2
        border = self((blocks.expand(self.costs, 4) * soft,))
        between = soft[:-1] + blocks.transpose(soft[:-1])
        between = jnp.where(blocks.identity(self.height - 1, between) > 0, 0.0, between)
        laplacian = blocks.add_diagonal(-between, blocks.summed(between, 0) + soft[-1])
        return jnp.concatenate([border[None], jnp.concatenate([border[1:, None], laplacian], 1)])
