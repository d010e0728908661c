"""Several arrow systems whose first shared variables must agree.

The variables are each system's, and then one common copy of those. The last group of rows holds each
system's own copy less the common one.
"""

import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxrs.conic import scalings
from jaxrs.conic.scalings import Rows, Scalings
from jaxrs.conic.systems.arrow import Arrow, Variables
from jaxrs.conic.systems.system import Solve, System
from jaxrs.runtime.records import replace
from jaxrs_kernels import blocks, trees

Copies = tuple[tuple[Variables, ...], Array]


def pushed(x: Variables, first: Array) -> Variables:
    """With something added to the first shared variables."""
    return x._replace(shared=x.shared + jnp.pad(first, (0, x.shared.size - first.size)))


class Consensus(System):
    parts: tuple[Arrow, ...]
    groups: tuple[int, ...] = eqx.field(static=True)  # how many groups of rows each part has

    @property
    def metric_rise(self) -> float:
        return self.parts[0].metric_rise

    def divide(self, items: tuple[Any, ...]) -> list[tuple[Any, ...]]:
        """One item for each group of rows, as those of each part."""
        ends = [0, *itertools.accumulate(self.groups)]
        return [items[a:b] for a, b in itertools.pairwise(ends)]

    def matvec(self, x: Copies) -> Rows:
        own, common = x
        rows = (part.matvec(v) for part, v in zip(self.parts, own, strict=True))
        gaps = jnp.concatenate([v.shared[: common.size] - common for v in own])
        return *itertools.chain(*rows), gaps

    def rmatvec(self, rows: Rows, like: Copies) -> Copies:
        duals = rows[-1].reshape(len(self.parts), -1)
        parts = zip(self.parts, self.divide(rows), like[0], duals, strict=True)
        return tuple(pushed(part.rmatvec(y, v), dual) for part, y, v, dual in parts), -duals.sum(0)

    def factor(self, roots: Scalings, shift: Copies) -> Solve:
        """Each part is factorised with its own rows of agreement, and then eliminated."""
        n = shift[1].size
        ones = jnp.ones(len(self.parts) * n, shift[1].dtype)
        weights = scalings.apply(roots[-1:], (ones,))[0].reshape(-1, n) ** 2
        solvers, responses, schur = [], [], jnp.diag(shift[1])
        parts = zip(self.parts, self.divide(roots), shift[0], weights, strict=True)
        for part, own, floor, weight in parts:
            solve = replace(part, curvature=jnp.diag(weight)).factor(own, floor)
            columns = jax.vmap(pushed, (None, 0))(trees.zeros_like(floor), jnp.diag(weight))
            response = jax.vmap(solve)(columns)
            schur += jnp.diag(weight) - response.shared[:, :n] * weight[None]
            solvers.append(solve)
            responses.append(response)
        root = blocks.inverse_root((schur + schur.T) / 2)

        def whole(rhs: Copies) -> Copies:
            alone = tuple(solve(v) for solve, v in zip(solvers, rhs[0], strict=True))
            dual = jnp.sum(weights * jnp.stack([v.shared[:n] for v in alone]), axis=0)
            common = (root @ (rhs[1] + dual)) @ root
            moved = jax.tree.map(lambda v: jnp.tensordot(common, v, 1), tuple(responses))
            return trees.add(alone, moved), common

        return whole
