"""Sparse products as segment sums, which XLA compiles to a scatter with sorted indices."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Entries(NamedTuple):
    """The entries of a matrix, sorted by row."""

    rows: Array
    columns: Array
    values: Array


def by_row(rows: Array, columns: Array, values: Array) -> Entries:
    order = jnp.argsort(rows)
    return Entries(rows[order], columns[order], values[order])


def matvec(entries: Entries, x: Array, length: int) -> Array:
    if entries.values.size == 0:
        return jnp.zeros(length, x.dtype)
    products = entries.values * x[entries.columns]
    return jax.ops.segment_sum(products, entries.rows, length, indices_are_sorted=True)


def row_maxima(entries: Entries, x: Array, length: int) -> Array:
    """`max_j abs(a_ij) x_j` for a non-negative `x`; zero in an empty row."""
    if entries.values.size == 0:
        return jnp.zeros(length, x.dtype)
    products = jnp.abs(entries.values) * x[entries.columns]
    peaks = jax.ops.segment_max(products, entries.rows, length, indices_are_sorted=True)
    return jnp.maximum(peaks, 0.0)
