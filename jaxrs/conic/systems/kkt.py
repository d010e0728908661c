"""The sparse factorisation, on the host. This is the only callback that a solve can make.

`(P + shift + ÂᵀÂ) x = r` is solved through the quasi-definite matrix

    [ P + shift   Âᵀ ]
    [ Â           -I ],      Â = RA,

which has an `LDLᵀ` factorisation in any order of elimination (Vanderbei). QDLDL orders and analyses
it once for each pattern: the rows of a small cone share their columns, so `R` never changes that.
A long second-order cone would fill its block. Its `R` is a number `c` off a subspace of at most
three dimensions, so its rows are `cA`, and one more node for each dimension corrects `-I`, as in ECOS.

The callback is a pure function of its arguments. It only remembers its latest factors, so that no
transformation, thread or order of calls can make it wrong, and no more than a few are ever held.
"""

import hashlib
import threading
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from jaxrs.runtime import workers

LOW_RANK = 3
# Each variable's pivot is raised by this share of its diagonal in the normal matrix. With no
# pivoting, less leaves too few digits. The callers solve for corrections, so it moves no answer.
_DIAGONAL_SHARE = 1e-12
# Factors that leave more than this share of a solve's terms are broken, not merely inexact.
_SOUND = 1e-2


class Structure(NamedTuple):
    """What is static in a program. A group is `(form, rows in a cone, cones)`."""

    variables: int
    entries: int  # of A
    curvatures: int  # entries of P
    groups: tuple[tuple[str, int, int], ...]  # the form is "diagonal", "dense" or "stretch"


class Terms(NamedTuple):
    """The upper triangle as a sum of products of two of the numbers that `solve` is given."""

    rows: np.ndarray
    columns: np.ndarray
    left: np.ndarray
    right: np.ndarray
    order: int


def terms(structure: Structure, indices: np.ndarray) -> Terms:
    """`indices` holds the rows and the columns of `A`'s entries, then those of `P`'s.

    The numbers are 1, -1, the entries of `A` and of `P`, the shift, and then each group's own: its
    rows' factors; or `R` as `(d, d, cones)`; or `c`, vectors `(3, d, cones)` and pivots `(3, cones)`.
    """
    n, entries, curvatures, groups = structure
    rows, columns, p_rows, p_columns = np.split(
        indices.astype(np.int64), np.cumsum([entries, entries, curvatures])
    )
    m, variables = sum(d * cones for _, d, cones in groups), np.arange(n)
    upper = np.flatnonzero(p_rows <= p_columns)
    parts: list[tuple[Any, ...]] = [
        (p_rows[upper], p_columns[upper], 2 + entries + upper, 0),
        (variables, variables, 2 + entries + curvatures + variables, 0),
        (n + np.arange(m), n + np.arange(m), 1, 0),
    ]
    first, number, order = 0, 2 + entries + curvatures + n, n + m
    for form, d, cones in groups:
        own = np.flatnonzero((rows >= first) & (rows < first + d * cones))
        place, cone = np.divmod(rows[own] - first, cones)
        if form == "dense":
            k = np.arange(d)[:, None]
            factor = number + (k * d + place) * cones + cone
            parts.append((columns[own], n + first + k * cones + cone, 2 + own, factor))
            number += d * d * cones
        else:
            parts.append((columns[own], n + rows[own], 2 + own, number + cone))
            number += cones
        if form == "stretch":
            k, i, j = np.ogrid[:LOW_RANK, :d, :cones]
            node, vector = order + k * cones + j, number + (k * d + i) * cones + j
            parts.append((n + first + i * cones + j, node, vector, 0))
            parts.append((node, node, number + (LOW_RANK * d + k) * cones + j, 0))
            number, order = number + LOW_RANK * (d + 1) * cones, order + LOW_RANK * cones
        first += d * cones
    flat = ([v.ravel() for v in np.broadcast_arrays(*part)] for part in parts)
    return Terms._make([*map(np.concatenate, zip(*flat, strict=True)), order])


class _Factors:
    """One pattern's analysis, and its latest factorisation."""

    def __init__(self, structure: Structure, indices: np.ndarray, pattern: bytes):
        self.pattern, self.n, self.stamp = pattern, structure.variables, b""
        self.solver: Any = None
        rows, columns, self.left, self.right, order = terms(structure, indices)
        stored, self.slot = np.unique(columns * order + rows, return_inverse=True)
        starts = np.searchsorted(stored, order * np.arange(order + 1))
        data = np.zeros(stored.size), stored % order, starts
        self.matrix = scipy.sparse.csc_matrix(data, shape=(order, order))

    def refactor(self, numbers: np.ndarray, stamp: bytes) -> None:
        import qdldl  # here, since few programs need it

        matrix, n, self.stamp = self.matrix, self.n, b""
        matrix.data[:] = np.bincount(self.slot, numbers[self.left] * numbers[self.right])
        pivots, rest = matrix.indptr[1 : n + 1] - 1, slice(matrix.indptr[n], None)
        squares = np.bincount(matrix.indices[rest], matrix.data[rest] ** 2, n)[:n]
        matrix.data[pivots] += _DIAGONAL_SHARE * (np.abs(matrix.data[pivots]) + squares)
        if self.solver is None:
            self.solver = qdldl.Solver(matrix, upper=True)
        else:
            self.solver.update(matrix, upper=True)
            # Unlike the first factorisation, an update says nothing of a zero pivot.
            upper, probe = matrix, np.cos(np.arange(matrix.shape[0]))
            found = self.solver.solve(probe)

            def product(half: Any, v: np.ndarray) -> np.ndarray:
                return half @ v + half.T @ v - half.diagonal() * v

            terms = product(abs(upper), np.abs(found)) + np.abs(probe)
            if not np.linalg.norm(product(upper, found) - probe) <= _SOUND * np.linalg.norm(terms):
                raise ValueError("The factors do not solve the system.")
        self.stamp = stamp


_IDLE: list[_Factors] = []  # the latest last; a thread takes one out while it uses it
_LOCK = threading.Lock()


def _take(wanted: Any) -> _Factors | None:
    with _LOCK:
        places = [i for i, factors in enumerate(_IDLE) if wanted(factors)]
        return _IDLE.pop(places[0]) if places else None


def solve(
    structure: Structure, numbers: np.ndarray, indices: np.ndarray, stamp: bytes, rhs: np.ndarray
) -> np.ndarray:
    """The solution, or NaN if the factorisation fails. No argument is kept after the call.

    `numbers` and `indices` are those of `terms`, and `stamp` is a hash of both.
    """
    factors = _take(lambda factors: factors.stamp == stamp)
    try:
        if factors is None:
            pattern = hashlib.sha256(repr(structure).encode() + indices.tobytes()).digest()
            factors = _take(lambda old: old.pattern == pattern)
            factors = factors or _Factors(structure, indices, pattern)
            factors.refactor(numbers, stamp)
        padded = np.zeros(factors.matrix.shape[0])
        padded[: rhs.size] = rhs
        found = factors.solver.solve(padded)[: rhs.size]
    except (RuntimeError, ValueError):  # a pivot of zero
        found = np.full(rhs.size, np.nan)
    else:
        with _LOCK:
            _IDLE.append(factors)
            del _IDLE[: -workers.cores()]
    return found
