"""CVXPY's canonical form as a jaxrs program."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.sparse import BCOO

from jaxrs.conic.cones.specs import PSD, SOC, Cone, Exp, Nonneg, Power, Zero
from jaxrs.conic.program import ConeProgram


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


class Pattern:
    """Where the values that cvxpylayers computes from the parameters belong in a program."""

    def __init__(self, context: Any):
        self.cones, self.n = cones_of(context.cone_dims), context.q.shape[0] - 1
        self.m = sum(cone.rows for cone in self.cones)
        entries = np.zeros((0, 2), np.int32)
        if self.m:
            entries, _ = _coordinates(context.reduced_A)
        # The last column holds b, and columns come in order.
        split = int(np.sum(entries[:, 1] < self.n))
        self.A_entries, self.b_rows = entries[:split], entries[split:, 0]
        quadratic = context.reduced_P.problem_data_index is not None
        self.P_entries = _coordinates(context.reduced_P)[0] if quadratic else None

    def program(self, P: Array | None, q: Array, A: Array) -> ConeProgram:
        split = len(self.A_entries)
        b = jnp.zeros(self.m, q.dtype).at[self.b_rows].set(A[split:])
        matrix = BCOO((-A[:split], jnp.asarray(self.A_entries)), shape=(self.m, self.n))
        curvature = None
        if P is not None and self.P_entries is not None:
            curvature = BCOO((P, jnp.asarray(self.P_entries)), shape=(self.n, self.n))
        return ConeProgram(matrix, b, q[:-1], curvature, self.cones)
