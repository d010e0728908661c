"""The smoothed derivative, against differences of the barrier problem in CVXPY."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from jaxrs import PSD, SOC, ConeProgram, Nonneg, Zero, solve
from jaxrs.conic.systems import general
from jaxrs.runtime.records import replace
from tests.support import central_difference, close, compilations, near, solved

RANDOM = np.random.default_rng(0)
C, WAY = RANDOM.normal(size=(2, 3))
A = np.vstack([np.ones(3), RANDOM.normal(size=(6, 3))])
A[4:] = -A[1:4]
ROOT = 0.5**0.5
# Each has the equality, and then six rows that hold the origin strictly.
KINDS = {
    "linear": ([Nonneg(6)], np.array([1, 2, 30, 1, 0.5, 2]), lambda s: cp.sum(cp.log(s))),
    "second-order": (
        [SOC(3), Nonneg(3)],
        np.array([2, 0.1, 0.3, 3, 3, 3]),
        lambda s: (
            cp.log_det(cp.bmat([[s[0] + s[1], s[2]], [s[2], s[0] - s[1]]])) / 2
            + cp.sum(cp.log(s[3:]))
        ),
    ),
    "semidefinite": (
        [PSD(2), Nonneg(3)],
        np.array([2, 0.1, 1, 3, 3, 3]),
        lambda s: (
            cp.log_det(cp.bmat([[s[0], ROOT * s[1]], [ROOT * s[1], s[2]]])) + cp.sum(cp.log(s[3:]))
        ),
    ),
}


def program(kind, t):
    cones, b, _ = KINDS[kind]
    return ConeProgram(
        A, np.append(0, b) + t * np.arange(7) / 10, C + t * WAY, cones=[Zero(1), *cones]
    )


def slope(kind, mu):
    return jax.jvp(lambda t: solve(program(kind, t), smoothing=mu).x, (0.0,), (1.0,))


@pytest.mark.parametrize(
    "kind", ["linear", *(pytest.param(k, marks=pytest.mark.slow) for k in list(KINDS)[1:])]
)
def test_against_the_barrier_problem(kind):
    def central(t):
        x, data = cp.Variable(3), program(kind, t)
        s = np.asarray(data.b) - A @ x
        cp.Problem(
            cp.Minimize(np.asarray(data.c) @ x - 0.1 * KINDS[kind][2](s[1:])), [s[0] == 0]
        ).solve(solver="CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
        return x.value

    x, smooth = slope(kind, 0.1)
    near(smooth, central_difference(central, 0.0, 1, 1e-2), 1e-2)
    close(x, solved(solve(program(kind, 0.0))).x)
    with compilations() as compiled:
        nearly = slope(kind, 1e-5)[1]
    assert not compiled
    near(
        nearly,
        central_difference(lambda t: solve(program(kind, t), tol=1e-9).x, 0.0, 1, 1e-3),
        1e-2,
    )


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "method"), [("linear", "admm"), *((k, "pdhg") for k in KINDS)])
def test_reverse_mode_under_jit_and_vmap(kind, method):
    def first(t, mu):
        return solve(program(kind, t), method, smoothing=mu).x[0]

    found = jax.jit(jax.vmap(jax.grad(first), (None, 0)))(0.0, jnp.array([0.1, 0.5]))
    close(found, [slope(kind, mu)[1][0] for mu in (0.1, 0.5)], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("factorised", [True, False])
def test_a_large_box_with_a_sparse_factor_and_with_none(factorised):
    n, mu = general.CHOLESKY_LIMIT + 1, 0.1
    eye, costs = scipy.sparse.eye_array(n), np.random.default_rng(0).normal(size=n)
    box = ConeProgram(
        scipy.sparse.vstack([-eye, eye]), np.repeat([0, 1], n), costs, cones=[Nonneg(2 * n)]
    )

    def total(c):
        return solve(replace(box, c=c, sparse=factorised), "admm", smoothing=mu).x.sum()

    x = 2 * mu / (costs + 2 * mu + np.hypot(costs, 2 * mu))  # where c = mu / x - mu / (1 - x)
    near(jax.grad(total)(costs), -1 / (mu / x**2 + mu / (1 - x) ** 2), 1e-3)


def test_a_program_with_no_interior_says_so():
    flat = ConeProgram(A, [0, 1, 2, 3, -1, 1, 1], C, cones=[Zero(1), Nonneg(6)])
    solved(solve(flat))
    with pytest.raises(ValueError, match="strictly feasible"):
        solve(flat, smoothing=0.1)
