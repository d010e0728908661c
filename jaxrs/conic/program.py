"""The cone program that users write, and its translation for the solver."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.experimental.sparse import BCOO, BCSR, JAXSparse
from jax.typing import ArrayLike

from jaxrs.conic import convexity
from jaxrs.conic.cones.layout import Layout
from jaxrs.conic.cones.specs import Cone
from jaxrs.conic.problem import Problem
from jaxrs.conic.systems import choice, kkt, matrices
from jaxrs.conic.systems.direct import SparseDirect, groups_of
from jaxrs.conic.systems.general import CHOLESKY_LIMIT, General
from jaxrs.runtime import checks
from jaxrs.runtime.records import Stored
from jaxrs_kernels import trees

# A bound at least this large is no bound.
INFINITE_BOUND = 1e20


def _as_matrix(value: Any, name: str) -> Array | BCOO:
    indices: Any
    if scipy.sparse.issparse(value):
        if value.ndim != 2:
            raise ValueError(f"{name} must be a matrix, but has shape {value.shape}.")
        coo = value.tocoo()
        data, indices = coo.data, np.stack([coo.row, coo.col], axis=1).astype(np.int32)
    elif isinstance(value, JAXSparse):
        if isinstance(value, BCSR):
            value = value.to_bcoo()
        if not isinstance(value, BCOO) or value.ndim != 2 or value.n_sparse != 2:
            raise ValueError(f"A sparse {name} must be a BCOO or BCSR with two sparse axes.")
        data, indices = value.data, value.indices
    else:
        return checks.as_finite(value, name, 2)
    data = checks.as_float(data, name)
    checks.require_finite(data, f"{name}'s list of stored entries")
    with jax.ensure_compile_time_eval():
        return BCOO((data, checks.on_device(indices)), shape=value.shape)


class ConeProgram(Stored):
    """Minimise `½ xᵀPx + cᵀx` subject to `Ax + s = b`, with `s` in the product of `cones`.

    Args:
        A: A dense array, a SciPy sparse matrix or a JAX sparse array. Leave out `A`, `b` and `cones`
            for a program with no rows.
        b: One entry for each row. On a `Nonneg` row, `1e20` or more is no bound.
        c: One entry for each variable.
        P: The whole symmetric matrix, in any of the forms of `A`; by default zero.
        cones: In any order, and together as many rows as `A` has.

    Raises:
        ValueError: If the shapes do not match, or concrete data are not finite, or `P` is not
            symmetric and positive semidefinite up to rounding.
    """

    A: Array | BCOO
    b: Array
    c: Array
    P: Array | BCOO | None
    layout: Layout
    # Whether its pattern, where that was known, favours a sparse factorisation.
    sparse: bool = eqx.field(static=True, repr=False)
    # How many variables at the end a builder added for its own use. A solution leaves them out.
    hidden: int = eqx.field(static=True, repr=False, default=0)

    def __init__(
        self,
        A: Any = None,
        b: ArrayLike | None = None,
        c: ArrayLike | None = None,
        P: Any = None,
        cones: Sequence[Cone] = (),
    ):
        if c is None:
            raise ValueError("c is required; give zeros if the objective has no linear part.")
        self.c = checks.as_finite(c, "c", 1)
        self.b = checks.as_float(np.zeros(0) if b is None else b, "b", 1)
        m, n = self.b.size, self.c.size
        self.A = _as_matrix(np.zeros((0, n)) if A is None else A, "A")
        self.P = None if P is None else _as_matrix(P, "P")
        self.layout = Layout([cones] if isinstance(cones, Cone) else cones)
        if n == 0:
            raise ValueError("c is empty; a program needs at least one variable.")
        if self.A.shape != (m, n):
            raise ValueError(f"A has shape {self.A.shape}, but b and c call for {(m, n)}.")
        if self.P is not None and self.P.shape != (n, n):
            raise ValueError(f"P has shape {self.P.shape}, but c calls for {(n, n)}.")
        if self.layout.rows != m:
            raise ValueError(f"cones cover {self.layout.rows} rows, but A and b have {m}.")
        if (known := checks.concrete(self.b)) is not None:
            unbounded = self.layout.plan.inequality & np.isinf(known)
            checks.require_finite(np.where(unbounded, 0, known), "b")
        if self.P is not None:
            convexity.require(self.P)
        self.sparse, self.hidden = _prefers_sparse(self.A, self.P, self.layout), 0

    @property
    def cones(self) -> list[Cone]:
        return self.layout.cones()


def _prefers_sparse(A: Array | BCOO, P: Array | BCOO | None, layout: Layout) -> bool:
    m, n = A.shape
    if not (isinstance(A, BCOO) and isinstance(P, BCOO | None) and m and n >= choice.SMALLEST):
        return False
    xp, of_A, of_P = checks.host(A.indices, np.zeros((0, 2), int) if P is None else P.indices)
    if xp is not np:
        return False
    of_A, of_P = of_A[(of_A < (m, n)).all(axis=1)], of_P[(of_P < n).all(axis=1)]
    indices = np.concatenate([layout.plan.place[of_A[:, 0]], of_A[:, 1], *of_P.T])
    structure = kkt.Structure(n, len(of_A), len(of_P), groups_of(layout))
    return choice.prefers_sparse(structure, indices.astype(np.int32).tobytes())


def entries(program: ConeProgram) -> int:
    """The numbers that an iteration touches, with a dense factorisation."""
    return program.c.size * (program.b.size + program.c.size)


def lane_entries(program: ConeProgram) -> int | None:
    """`None` if the host factorises, one program at a time."""
    return None if program.sparse else entries(program)


def footprint(program: ConeProgram) -> float:
    """About the fewest numbers that a solve holds at once."""
    stored = sum(v.size for v in map(_values, (program.A, program.P)) if v is not None)
    n = program.c.size
    factors = 0 if program.sparse or n > CHOLESKY_LIMIT else 2 * n**2
    return 4.0 * stored + 30.0 * (n + program.b.size) + factors


def _values(matrix: Array | BCOO | None) -> Array | None:
    return matrix.data if isinstance(matrix, BCOO) else matrix


def _symmetric(P: Array | BCOO, valid: Array) -> matrices.Matrix:
    if not isinstance(P, BCOO):
        return matrices.Dense(trees.keep(valid, (P + P.T) / 2))
    rows, columns, values = matrices.entries_of(P)
    half = jnp.tile(trees.keep(valid, values / 2), 2)
    both = jnp.concatenate([rows, columns]), jnp.concatenate([columns, rows])
    return matrices.from_entries(*both, half, P.shape)


def lower(program: ConeProgram) -> tuple[Problem, Array, Array]:
    """The solver's problem, whether the data are valid, and which rows have infinite bounds.

    Invalid data become zeros, so that no NaN reaches a derivative. A row with an infinite bound
    becomes `0 <= 1`, or `0 <= -1`.
    """
    A, b, c, P, layout = program.A, program.b, program.c, program.P, program.layout
    infinite = layout.plan.inequality & ((b >= INFINITE_BOUND) | (b == -jnp.inf))
    b = jnp.where(infinite, jnp.sign(b), b)
    valid = trees.all_finite((_values(A), b, c, _values(P))) & layout.valid()
    if P is not None:
        valid &= convexity.holds(jax.lax.stop_gradient(P))

    matrix: matrices.Matrix
    if isinstance(A, BCOO) and b.size:
        rows, columns, values = matrices.entries_of(A)
        values = jnp.where(valid & ~infinite[rows], values, 0.0)
        shape = (layout.plan.source.size, c.size)
        matrix = matrices.from_entries(jnp.asarray(layout.plan.place)[rows], columns, values, shape)
    else:
        dense = A.todense() if isinstance(A, BCOO) else A
        matrix = matrices.Dense(layout.gather(jnp.where(valid & ~infinite[:, None], dense, 0.0)))
    layout = trees.keep(valid, layout, 0.5)
    kind = SparseDirect if program.sparse else General
    system = kind(matrix, None if P is None else _symmetric(P, valid), layout)
    b, c = trees.keep(valid, (b, c))
    problem = Problem(system, layout.split(layout.gather(b)), c, layout.groups(c.dtype))
    return problem, valid, infinite
