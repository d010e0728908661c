"""jaxrs as a solver inside cvxpylayers."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from cvxpy import FiniteSet
from cvxpylayers.interfaces.base import SolverInterface

from jaxrs.conic.solve import solve
from jaxrs.cvxpy.canonical import Pattern
from jaxrs.cvxpy.settings import translated
from jaxrs.cvxpy.solver import WholeNumberError
from jaxrs.runtime.status import Status


class Interface(SolverInterface):
    """Use as `CvxpyLayer(..., solver=Interface())`, with a new one for each layer.

    It solves in float64, and raises `RuntimeError` when a member of the batch is not solved, as
    cvxpylayers' own solvers do. `solver_args` are as for `Layer`. A batch is one `vmap`.
    """

    canon_solver = "SCS"
    supports_quad_obj = True

    def __init__(self) -> None:
        self.pattern: Pattern | None = None

    def setup(self, ctx: Any) -> None:
        if self.pattern is not None:
            raise ValueError("This Interface already serves a layer; make a new one for each.")
        # cvxpylayers compiles for a solver by name, so that `Solver.apply` never sees the problem.
        if any(isinstance(constraint, FiniteSet) for constraint in ctx.problem.constraints):
            raise WholeNumberError
        with jax.enable_x64(True):
            self.pattern = Pattern(ctx.cone_dims, ctx)

    def solve_numpy_batch(
        self, P: Any, q: Any, A: Any, dims: Any, solver_args: dict[str, Any], needs_grad: bool
    ) -> tuple[np.ndarray, np.ndarray, Any]:
        settings = tuple(translated(solver_args).items())
        with jax.enable_x64(True):
            values = jax.tree.map(lambda v: jnp.asarray(v, float), (P, q, A))
            solved = functools.partial(_solve_batch, settings, self.pattern)
            if needs_grad:
                (x, y), pull, codes = jax.vjp(solved, *values, has_aux=True)
            else:
                ((x, y), codes), pull = solved(*values), None
        for member, code in enumerate(np.asarray(codes)):
            if (status := Status(code)) not in (Status.SOLVED, Status.INACCURATE):
                raise RuntimeError(
                    f"Problem {member} of the batch is {status.name}. {status.advice}"
                )
        return np.array(x, q.dtype), np.array(y, q.dtype), (pull, q.dtype)

    def derivative_numpy_batch(self, dprimal: Any, ddual: Any, saved_state: Any) -> tuple[Any, ...]:
        pull, dtype = saved_state
        with jax.enable_x64(True):
            gradients = pull((jnp.asarray(dprimal, float), jnp.asarray(ddual, float)))
        return jax.tree.map(lambda v: np.array(v, dtype), gradients)

    def solve_numpy(
        self, P: Any, q: Any, A: Any, dims: Any, solver_args: dict[str, Any], needs_grad: bool
    ) -> tuple[np.ndarray, np.ndarray, Any]:
        P, q, A = jax.tree.map(lambda v: v[None], (P, q, A))
        x, y, state = self.solve_numpy_batch(P, q, A, dims, solver_args, needs_grad)
        return x[0], y[0], state

    def derivative_numpy(self, dprimal: Any, ddual: Any, saved_state: Any) -> tuple[Any, ...]:
        gradients = self.derivative_numpy_batch(dprimal[None], ddual[None], saved_state)
        return jax.tree.map(lambda v: v[0], gradients)

    # cvxpylayers enters here from PyTorch, and its default would loop over the members.
    def solve_torch_batch(
        self, P: Any, q: Any, A: Any, dims: Any, solver_args: dict[str, Any], needs_grad: bool
    ) -> tuple[Any, Any, Any]:
        P, costs, A = _from_torch(P, q, A)
        x, y, state = self.solve_numpy_batch(P, costs, A, dims, solver_args, needs_grad)
        return q.new_tensor(x), q.new_tensor(y), state

    def derivative_torch_batch(self, dprimal: Any, ddual: Any, saved_state: Any) -> tuple[Any, ...]:
        dx, dy = _from_torch(dprimal, ddual)
        gradients = self.derivative_numpy_batch(dx, dy, saved_state)
        return jax.tree.map(dprimal.new_tensor, gradients)


def _from_torch(*tensors: Any) -> list[Any]:
    return [None if tensor is None else tensor.detach().cpu().numpy() for tensor in tensors]


@functools.partial(jax.jit, static_argnums=0)
def _solve_batch(settings: Any, pattern: Pattern, *values: Any) -> Any:
    found = jax.vmap(lambda *one: solve(pattern.program(*one), **dict(settings)))(*values)
    return (found.x, found.y), found.status
