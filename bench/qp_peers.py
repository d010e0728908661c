"""Other JAX solvers of `min xᵀPx/2 + q·x` with `Gx <= h`. None needs CVXPY.

Each is made from the number of variables and of rows, and is a function of one member's `P`, `q`, `G`
and `h`, for `jit` and `vmap`.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_TOLERANCE = 1e-6
Solver = Callable[[Any, Any, Any, Any], Any]


def _score(x: Any) -> Any:
    return jnp.sum(x**2)


def value_and_gradient(solved: Callable[[Any], tuple[Any, Any]], q: Any) -> tuple[Any, Any]:
    """A score of `x` and the length of its gradient in `q`; and whatever `solved` returns beside `x`."""

    def score(q: Any) -> tuple[Any, Any]:
        x, other = solved(q)
        return _score(x), other

    (value, other), slope = jax.value_and_grad(score, has_aux=True)(q)
    return jnp.stack([value, jnp.linalg.norm(slope)]), other


def _differentiated(solve: Solver) -> Solver:
    return lambda P, q, G, h: value_and_gradient(lambda q: (solve(P, q, G, h), None), q)[0]


def _qpax(n: int, m: int) -> Solver:
    import qpax

    # Its default `target_kappa` gives a smoothed gradient.
    options = {"solver_tol": _TOLERANCE, "target_kappa": _TOLERANCE}
    none = np.zeros((0, n)), np.zeros(0)
    return _differentiated(lambda P, q, G, h: qpax.solve_qp_primal(P, q, *none, G, h, **options))


def _mpax(n: int, m: int) -> Solver:
    """The value alone: its gradient unrolls every iteration, and would not fit."""
    import mpax

    method, free = mpax.raPDHG(eps_abs=_TOLERANCE, eps_rel=_TOLERANCE), np.full(n, np.inf)

    def solve(P: Any, q: Any, G: Any, h: Any) -> Any:
        rows = np.zeros((0, n)), np.zeros(0), -G, -h
        program = mpax.create_qp(P, q, *rows, -free, free, use_sparse_matrix=False)
        program = dataclasses.replace(program, is_lp=False)  # which must not be traced
        return _score(method.optimize(program).primal_solution)[None]

    return solve


def _moreau(n: int, m: int) -> Solver:
    import moreau.jax

    def dense(rows: int) -> tuple[np.ndarray, np.ndarray]:
        return n * np.arange(rows + 1), np.tile(np.arange(n), rows)

    solver = moreau.jax.Solver(n, m, *dense(n), *dense(m), moreau.Cones(num_nonneg_cones=m))
    return _differentiated(lambda P, q, G, h: solver.solve(P.ravel(), G.ravel(), q, h).x)


# By module, with the name to print.
PEERS = {
    "qpax": ("qpax", _qpax),
    "mpax": ("MPAX, the value alone", _mpax),
    "moreau": ("Moreau", _moreau),
}
