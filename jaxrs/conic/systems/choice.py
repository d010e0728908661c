"""Whether a sparse factorisation pays, from an estimate of its fill.

QDLDL finds the fill only by factorising, which is what must be avoided where it is large. So the
estimate eliminates nodes of low degree, many at a time, much as a minimum-degree ordering would. What
is left is bounded by its envelope in the reverse Cuthill-McKee order.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse

from jaxrs.conic.systems import kkt
from jaxrs.conic.systems.general import CHOLESKY_LIMIT

# Below this many variables the dense factorisation is as quick as the callbacks alone.
SMALLEST = 200
# The most that a sparse factor may be estimated at: numbers to hold, and operations to find them.
_MOST_FILL, _MOST_WORK = 1e8, 3e10
_ROUNDS, _MOST_EDGES = 25, 1e7
# Rough seconds for an operation of each kind, on one core. Only their ratios matter.
_DENSE_FLOP, _DENSE_READ, _SPARSE_FLOP, _SPARSE_READ, _CALLBACK = 5e-11, 1e-9, 1e-9, 4e-9, 2e-4
_SOLVES = 12  # for each factorisation


class Estimate(NamedTuple):
    fill: float
    work: float


def estimate(graph: scipy.sparse.csr_array) -> Estimate:
    """For the pattern of a symmetric matrix with a full diagonal."""
    from scipy.sparse import csgraph  # here, so that importing the solver stays quick

    random, counts = np.random.default_rng(0), []
    for _ in range(_ROUNDS):
        degree = np.diff(graph.indptr)
        rank = degree + random.random(degree.size)
        least = np.minimum.reduceat(rank[graph.indices], graph.indptr[:-1])
        chosen = (rank == least) & (degree <= 2 * np.median(degree))
        edges = graph.nnz + np.sum(degree[chosen] ** 2.0)
        if chosen.all() or chosen.mean() < 0.01 or edges > _MOST_EDGES:
            break
        counts.append(degree[chosen])
        links = graph[chosen][:, ~chosen]
        graph = (graph[~chosen][:, ~chosen] + links.T @ links).tocsr()

    # A node that meets far more than most would stretch every envelope, so it goes last.
    degree = np.diff(graph.indptr)
    hub = degree > 10 * np.median(degree)
    graph = graph[~hub][:, ~hub]
    order = csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)
    graph = graph[order][:, order]
    widths = np.arange(order.size) - np.minimum.reduceat(graph.indices, graph.indptr[:-1])
    counts += [widths + 1 + hub.sum(), np.arange(hub.sum())]
    columns = np.concatenate(counts).astype(float)
    return Estimate(columns.sum(), columns @ columns)


@functools.lru_cache(maxsize=4)
def prefers_sparse(structure: kkt.Structure, indices: bytes) -> bool:
    """Whether a block of steps is quicker with the sparse factor; or, where no dense one fits,
    whether the sparse one is affordable. `indices` are those of `kkt.terms`, as 32-bit integers."""
    n, entries, _, groups = structure
    places = np.frombuffer(indices, np.int32)
    ends = np.cumsum([0, *(d * cones for _, d, cones in groups)])
    in_group = np.histogram(places[:entries], ends)[0]
    blocks = sum(
        d * (d * cones + count)
        for (form, d, cones), count in zip(groups, in_group, strict=True)
        if form == "dense"
    )
    if blocks > _MOST_EDGES:
        return False
    rows, columns, _, _, order = kkt.terms(structure, places)
    half = scipy.sparse.csr_array((np.ones(rows.size, bool), (rows, columns)), shape=(order, order))
    fill, work = estimate(half + half.T)
    if fill > _MOST_FILL or work > _MOST_WORK:
        return False
    sparse = _SPARSE_FLOP * work + _SOLVES * (_CALLBACK + _SPARSE_READ * fill)
    dense = _DENSE_FLOP * n**3 / 3 + _DENSE_READ * (_SOLVES * n**2 + 2 * n * (entries + ends[-1]))
    return bool(n > CHOLESKY_LIMIT or sparse < dense)
