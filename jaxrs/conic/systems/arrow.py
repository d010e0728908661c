"""Block-arrow systems: samples with variables of their own, tied by a few shared ones.

The last row groups involve only the shared variables, except that the very first of those rows
also holds the mean of every sample's first own variable. Cost is linear in the samples, which are
the last axis of every array, so they shard across devices with one small sum an iteration.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxrs.conic import scalings
from jaxrs.conic.scalings import Rows, Scalings
from jaxrs.conic.systems.general import General
from jaxrs.conic.systems.system import Solve, System
from jaxrs_kernels import blocks, trees


class Variables(NamedTuple):
    shared: Array
    own: Array  # (own variables, samples)
    rules: Array | None = None
    lifted: Rows = ()


def _flat(matrix: Array) -> Array:
    """`(..., variables, samples)` with one axis over the rows."""
    return matrix.reshape(math.prod(matrix.shape[:-2]), *matrix.shape[-2:])


def along_shared(matrix: Array, shared: Array) -> Array:
    """The product of `matrix`, of shape `(..., shared, samples)`, with the shared variables."""
    return blocks.dot(jnp.moveaxis(matrix, -2, 0), blocks.expand(shared, matrix.ndim))


def onto_shared(matrix: Array, rows: Array) -> Array:
    """The transpose of `along_shared`."""
    return blocks.summed(blocks.rmatvec(_flat(matrix), rows.reshape(-1, rows.shape[-1])), -1)


class Arrow(System):
    top: General
    weights: Float[Array, " samples"]  # of that mean; zero where the row is to be idle
    curvature: Float[Array, "first first"]  # `P`, on the first few shared variables

    def quadratic(self, x: Variables) -> Variables:
        first = len(self.curvature)
        pulled = jnp.pad(self.curvature @ x.shared[:first], (0, x.shared.size - first))
        return trees.zeros_like(x)._replace(shared=pulled)

    @property
    def metric_rise(self) -> float:
        return 1e3

    def top_rows(self, x: Variables) -> Rows:
        first, *rest = self.top.matvec(x.shared)
        return first + jnp.where(jnp.arange(first.size) == 0, self.weights @ x.own[0], 0), *rest

    def top_pull(self, rows: Rows, like: Variables) -> tuple[Array, Array]:
        """The transpose of `top_rows`, as shared and own variables."""
        first = jnp.arange(like.own.shape[0])[:, None] == 0
        own = jnp.where(first, self.weights[None] * rows[0][0], 0)
        return self.top.rmatvec(rows, like.shared), own

    def divide(self, parts: tuple) -> tuple[tuple, tuple]:
        """One item for each row group, as those of the samples and those of the top."""
        count = len(self.top.layout.stacks)
        return parts[:-count], parts[-count:]

    def bordered(
        self, schur: Array, link: Array, compliance: Array, top_roots: Scalings, shift: Variables
    ) -> Callable[[Array, Array], tuple[Array, Array]]:
        """Factorise what is left once the samples' variables are eliminated.

        `schur` is the samples' part of the shared block. The row with the mean enters through its
        multiplier, whose pivot is a sum of positives: the elimination gives it `compliance`, and joins
        it to the shared variables by `link`. The solver returns those variables and that multiplier.
        """
        schur += self.top.normal_matrix(top_roots, schur.dtype) + jnp.diag(shift.shared)
        schur += jnp.pad(self.curvature, (0, len(schur) - len(self.curvature)))
        ones = tuple(jnp.ones(shape, schur.dtype) for shape in self.top.layout.plan.shapes)
        pivot = scalings.apply(top_roots, ones)[0][0] ** -2 + compliance
        root = blocks.inverse_root(schur + jnp.outer(link, link) / pivot)

        def solve(shared_rhs: Array, mean_rhs: Array) -> tuple[Array, Array]:
            x = (root @ (shared_rhs + mean_rhs / pivot * link)) @ root
            return x, (mean_rhs - link @ x) / pivot

        return solve

    def eliminate(
        self, own: Array, shared: Array, extra: Array | float, top_roots: Scalings, shift: Variables
    ) -> Callable[[Array, Array], tuple[Array, Array]]:
        """Factorise, given each sample's weighted rows and an `extra` term on the shared block.

        `own` is `(rows, own variables, samples)` and `shared` is `(rows, shared, samples)`.
        """
        root = blocks.inverse_root(blocks.add_diagonal(blocks.inner(own, own), shift.own))
        coupling = blocks.matmul(root, blocks.inner(own, shared))
        schur = jnp.einsum("rgs,rhs->gh", shared, shared) + extra
        schur -= jnp.einsum("lgs,lhs->gh", coupling, coupling)
        mean = root[:, 0] * self.weights[None]
        link = onto_shared(coupling, mean)
        finish = self.bordered(schur, link, jnp.sum(mean**2), top_roots, shift)

        def solve(shared_rhs: Array, own_rhs: Array) -> tuple[Array, Array]:
            forward = blocks.matvec(root, own_rhs)
            shared_rhs -= onto_shared(coupling, forward)
            x, multiplier = finish(shared_rhs, jnp.sum(mean * forward))
            return x, blocks.rmatvec(root, forward - along_shared(coupling, x) - multiplier * mean)

        return solve


class DenseArrow(Arrow):
    """Each sample's rows as dense matrices, one pair for each cone group."""

    own: tuple[Array, ...]  # (*rows of the group, own variables, samples)
    shared: tuple[Array, ...]  # (*rows of the group, shared, samples)

    def matvec(self, x: Variables) -> Rows:
        rows = (
            blocks.matvec(_flat(own), x.own).reshape(*own.shape[:-2], -1)
            + along_shared(shared, x.shared)
            for own, shared in zip(self.own, self.shared, strict=True)
        )
        return *rows, *self.top_rows(x)

    def rmatvec(self, rows: Rows, like: Variables) -> Variables:
        sample_rows, top_rows = self.divide(rows)
        shared, own = self.top_pull(top_rows, like)
        for on_own, on_shared, v in zip(self.own, self.shared, sample_rows, strict=True):
            shared += onto_shared(on_shared, v)
            own += blocks.rmatvec(_flat(on_own), v.reshape(-1, v.shape[-1]))
        return Variables(shared, own)

    def factor(self, roots: Scalings, shift: Variables) -> Solve:
        sample_roots, top_roots = self.divide(roots)

        def weighted(matrices: tuple[Array, ...]) -> Array:
            parts = zip(sample_roots, matrices, strict=True)
            scaled = (jax.vmap(lambda v, r=root: r(v), -2, -2)(matrix) for root, matrix in parts)
            return jnp.concatenate([_flat(matrix) for matrix in scaled])

        solve = self.eliminate(weighted(self.own), weighted(self.shared), 0.0, top_roots, shift)
        return lambda rhs: Variables(*solve(rhs.shared, rhs.own))
