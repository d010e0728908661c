"""Dense and sparse matrices behind one small interface."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.sparse import BCOO

from jaxrs_kernels import sparse


class Dense(eqx.Module):
    values: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    @property
    def T(self) -> "Dense":
        return _Transposed(self.values)

    def __matmul__(self, x: Array) -> Array:
        return self.values @ x

    def row_maxima(self, x: Array) -> Array:
        return jnp.max(jnp.abs(self.dense()) * x[None], axis=1, initial=0.0)

    def map(self, f: Callable[..., Array], *sides: Array) -> "Dense":
        """`f` of each entry; with a vector for the rows and one for the columns, of theirs too."""
        spread = (sides[0][:, None], sides[1][None]) if sides else ()
        return Dense(f(self.dense(), *spread))

    def times(self, other: Any) -> "Dense":
        """Entry by entry."""
        return Dense(self.dense() * other.dense())

    def scaled(self, rows: Array) -> "Dense":
        return Dense(rows[:, None] * self.dense())

    def dense(self) -> Array:
        return self.values

    def diagonal(self) -> Array:
        return jnp.diagonal(self.values)


class _Transposed(Dense):
    def __matmul__(self, x: Array) -> Array:
        return x @ self.values

    def dense(self) -> Array:
        return self.values.T


class Sparse(eqx.Module):
    """Entries kept in both orders, so that neither product scatters."""

    by_row: sparse.Entries
    by_column: sparse.Entries
    shape: tuple[int, ...] = eqx.field(static=True)

    @property
    def T(self) -> "Sparse":
        return Sparse(self.by_column, self.by_row, (self.shape[1], self.shape[0]))

    def __matmul__(self, x: Array) -> Array:
        return sparse.matvec(self.by_row, x, self.shape[0])

    def row_maxima(self, x: Array) -> Array:
        return sparse.row_maxima(self.by_row, x, self.shape[0])

    def map(self, f: Callable[..., Array], *sides: Array) -> "Sparse":
        """As for `Dense`, on the stored entries."""

        def mapped(entries: sparse.Entries, *places: Array) -> sparse.Entries:
            picked = (side[at] for side, at in zip(sides, places, strict=False))
            return entries._replace(values=f(entries.values, *picked))

        a, b = self.by_row, self.by_column
        return Sparse(mapped(a, a.rows, a.columns), mapped(b, b.columns, b.rows), self.shape)

    def times(self, other: Any) -> "Sparse":
        """Entry by entry, for a matrix of the same pattern."""
        pairs = (self.by_row, other.by_row), (self.by_column, other.by_column)
        a, b = (own._replace(values=own.values * more.values) for own, more in pairs)
        return Sparse(a, b, self.shape)

    def scaled(self, rows: Array) -> "Sparse":
        return self.map(jnp.multiply, rows)

    def dense(self) -> Array:
        rows, columns, values = self.by_row
        return jnp.zeros(self.shape, values.dtype).at[rows, columns].add(values)

    def diagonal(self) -> Array:
        rows, columns, values = self.by_row
        entries = jnp.where(rows == columns, values, 0.0)
        return jax.ops.segment_sum(entries, rows, self.shape[0], indices_are_sorted=True)


Matrix = Dense | Sparse


def from_entries(rows: Array, columns: Array, values: Array, shape: tuple[int, ...]) -> Sparse:
    return Sparse(sparse.by_row(rows, columns, values), sparse.by_row(columns, rows, values), shape)


def entries_of(matrix: BCOO) -> tuple[Array, Array, Array]:
    """Rows, columns and values, with the format's out-of-range padding turned into zeros."""
    # Behind a barrier, or XLA would sort a large constant pattern while it compiles.
    rows, columns = jax.lax.optimization_barrier(matrix.indices).T
    stored = (rows < matrix.shape[0]) & (columns < matrix.shape[1])
    rows, columns, values = (jnp.where(stored, part, 0) for part in (rows, columns, matrix.data))
    return rows, columns, values
