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
    return [
        Zero(dims.zero),
        Nonneg(dims.nonneg),
        *map(SOC, dims.soc),
        *map(PSD, dims.psd),
        *[Exp()] * dims.exp,
        *map(Power, dims.p3d),
    ]


def _coordinates(reduced: Any) -> tuple[np.ndarray, tuple[int, int]]:
    rows, starts, shape = reduced.problem_data_index
    columns = np.repeat(np.arange(shape[1]), np.diff(starts))
    return np.stack([rows, columns], axis=1).astype(np.int32), (int(shape[0]), int(shape[1]))


class Pattern(eqx.Module):
    """Where the values that are computed from the parameters belong in a program."""

    template: ConeProgram  # with the program's structure, and its patterns
    b_rows: Array

    def __init__(self, dims: Any, context: Any):
        """`context` has the maps `q`, `reduced_A` and `reduced_P` of CVXPY's parametrised program."""
        cones, n = cones_of(dims), context.q.shape[0] - 1
        m = sum(cone.rows for cone in cones)

        def zeros(entries: np.ndarray, rows: int) -> Any:
            return scipy.sparse.coo_array((np.zeros(len(entries)), tuple(entries.T)), (rows, n))

        entries = _coordinates(context.reduced_A)[0] if m else np.zeros((0, 2), np.int32)
        # The last column holds b, and columns come in order.
        split = int(np.sum(entries[:, 1] < n))
        quadratic = context.reduced_P.problem_data_index is not None
        P = zeros(_coordinates(context.reduced_P)[0], n) if quadratic else None
        self.template = ConeProgram(zeros(entries[:split], m), np.zeros(m), np.zeros(n), P, cones)
        self.b_rows = checks.on_device(entries[split:, 0])

    def program(self, P: Array | None, q: Array, A: Array) -> ConeProgram:
        """Nothing is checked here, so data that are not sound give INVALID_INPUT."""
        template, split = self.template, len(A) - self.b_rows.size

        def filled(matrix: Any, values: Any) -> BCOO | None:
            return None if matrix is None else BCOO((values, matrix.indices), shape=matrix.shape)

        b = jnp.zeros(template.b.size, q.dtype).at[self.b_rows].set(A[split:])
        return replace(
            template, A=filled(template.A, -A[:split]), b=b, c=q[:-1], P=filled(template.P, P)
        )
