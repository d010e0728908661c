"""jaxrs as a solver inside cvxpylayers."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from cvxpylayers.interfaces.base import SolverInterface

from jaxrs.conic.solve import solve
from jaxrs.conic.status import Status
from jaxrs.cvxpy.canonical import Pattern


class Interface(SolverInterface):
    """Use as `CvxpyLayer(..., solver=Interface())`, with a new one for each layer.

    It solves in float64, and raises `RuntimeError` when a member of the batch is not solved, as
    cvxpylayers' own solvers do. `solver_args` are the settings of `jaxrs.solve`.
    """

    canon_solver = "SCS"
    supports_quad_obj = True

    def __init__(self) -> None:
        self.pattern: Pattern | None = None

    def setup(self, ctx: Any) -> None:
        if self.pattern is not None:
            raise ValueError("This Interface already serves a layer; make a new one for each.")
        with jax.enable_x64(True):
            self.pattern = Pattern(ctx)

    def solve_numpy(
        self, P: Any, q: Any, A: Any, dims: Any, solver_args: dict[str, Any], needs_grad: bool
    ) -> tuple[np.ndarray, np.ndarray, Any]:
        def solved(*values: Any) -> Any:
            assert self.pattern is not None
            found = solve(self.pattern.program(*values), **solver_args)
            return (found.x, found.y), found.status

        with jax.enable_x64(True):
            P, costs, A = jax.tree.map(lambda v: jnp.asarray(v, float), (P, q, A))
            if needs_grad:
                (x, y), pull, code = jax.vjp(solved, P, costs, A, has_aux=True)
            else:
                ((x, y), code), pull = solved(P, costs, A), None
        if (status := Status(int(code))) not in (Status.SOLVED, Status.INACCURATE):
            raise RuntimeError(f"The problem is {status.name}. {status.advice}")
        return np.array(x, q.dtype), np.array(y, q.dtype), (pull, q.dtype)

    def derivative_numpy(self, dprimal: Any, ddual: Any, saved_state: Any) -> tuple[Any, ...]:
        pull, dtype = saved_state
        with jax.enable_x64(True):
            gradients = pull((jnp.asarray(dprimal, float), jnp.asarray(ddual, float)))
        return jax.tree.map(lambda v: np.array(v, dtype), gradients)
