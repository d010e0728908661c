"""CVXPY's canonical form as a jaxrs program."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.experimental.sparse import BCOO

from jaxrs.conic.cones.specs import PSD, SOC, Cone, Exp, Nonneg, Power, Zero
from jaxrs.conic.program import ConeProgram
from jaxrs.runtime import checks
from jaxrs.runtime.records import replace


def cones_of(dims: Any) -> list[Cone]:
    symmetric = Zero(dims.zero), Nonneg(dims.nonneg), *map(SOC, dims.soc), *map(PSD, dims.psd)
    return [*symmetric, *[Exp()] * dims.exp, *map(Power, dims.p3d)]


def rounded(count: int) -> int:
    """CVXPY drops a coefficient that happens to be zero, and each new count of entries would be
    compiled anew. So every such count is rounded up."""
    return count + -count % max(2 ** int(count).bit_length() // 8, 64)


def padded(matrix: Any) -> Any:
    """With zeros stored up to a round count, at places that hold an entry already."""
    matrix = matrix.tocoo()
    extra = 0, rounded(matrix.nnz) - matrix.nnz
    places = (np.pad(index, extra, "wrap") for index in (matrix.row, matrix.col))
    return scipy.sparse.coo_array((np.pad(matrix.data, extra), tuple(places)), matrix.shape)


def _numbered(reduced: Any) -> Any:
    """The matrix whose entries are their own places among CVXPY's values, counted from one."""
    rows, starts, shape = reduced.problem_data_index
    return scipy.sparse.csc_array((np.arange(1, len(rows) + 1), rows, starts), shape)


class Pattern(eqx.Module):
    """Where the values that are computed from the parameters belong in a program."""

    template: ConeProgram  # with the program's structure, and its patterns
    places: tuple[Array, Array, Array | None]  # of the entries of A, b and P; 0 for a zero

    def __init__(self, dims: Any, context: Any):
        """`context` has the maps `q`, `reduced_A` and `reduced_P` of CVXPY's parametrised program."""
        cones, n = cones_of(dims), context.q.shape[0] - 1
        m = sum(cone.rows for cone in cones)
        both = _numbered(context.reduced_A) if m else scipy.sparse.csc_array((0, n + 1), dtype=int)
        A, b = padded(both[:, :n]), both[:, [n]].toarray().ravel()
        quadratic = context.reduced_P.problem_data_index is not None
        P = padded(_numbered(context.reduced_P)) if quadratic else None
        self.template = ConeProgram(0 * A, 0 * b, np.zeros(n), None if P is None else 0 * P, cones)
        self.places = checks.on_device((A.data, b, None if P is None else P.data))

    def program(self, P: Array | None, q: Array, A: Array) -> ConeProgram:
        """Nothing is checked here, so data that are not sound give INVALID_INPUT."""
        template, (in_A, in_b, in_P) = self.template, self.places

        def filled(matrix: Any, values: Any, places: Any) -> BCOO:
            return BCOO((jnp.pad(values, (1, 0))[places], matrix.indices), shape=matrix.shape)

        return replace(
            template,
            A=filled(template.A, -A, in_A),
            b=jnp.pad(A, (1, 0))[in_b],
            c=q[:-1],
            P=None if in_P is None else filled(template.P, P, in_P),
        )
