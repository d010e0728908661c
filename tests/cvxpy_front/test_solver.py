import re

import jax
import numpy as np
import pytest

from jaxrs.cli import market
from tests.support import close, compilations

cp = pytest.importorskip("cvxpy")
front = pytest.importorskip("jaxrs.cvxpy")
helpers = pytest.importorskip("cvxpy.tests.solver_test_helpers")

FAMILIES = ("LPs", "QPs", "SOCPs", "SDPs", "ECPs", "PCPs", "MixedCPs", "InfeasibleProblems")
STANDARD = {
    f"{family}.{name}": getattr(cases, name)
    for family in FAMILIES
    if (cases := getattr(helpers, f"StandardTest{family}", None))
    for name in vars(cases)
    # Left out: integer programs, native variable bounds, and one that needs the solver SDPA.
    if name.startswith("test_") and not re.search("_mi_|bound_attr|lp_7", name)
}


@pytest.mark.slow
@pytest.mark.parametrize("name", STANDARD)
def test_cvxpy_standard(name):
    STANDARD[name](solver=front.Solver())


def test_statuses_statistics_and_warm_start():
    x, upper, cost = cp.Variable(3), cp.Parameter(value=2.0), cp.Parameter(3, value=np.ones(3))
    problem = cp.Problem(cp.Minimize(cost @ x), [x >= [0.1, 0.2, 0.3], cp.sum(x[:2]) <= upper])
    solver = front.Solver(tol=1e-9)
    close(problem.solve(solver=solver), 0.6, rtol=1e-7)
    cold = problem.solver_stats
    assert cold.solver_name == "JAXRS" and cold.solve_time > 0
    problem.solve(solver=solver, warm_start=True)
    assert problem.solver_stats.num_iters < cold.num_iters
    cost.value = -np.ones(3)
    assert problem.solve(solver=solver) == -np.inf and problem.status == cp.UNBOUNDED
    upper.value = 0.0
    assert problem.solve(solver=solver) == np.inf and problem.status == cp.INFEASIBLE
    with pytest.raises(ValueError, match="eps"):
        problem.solve(solver=solver, eps=1e-3)


@pytest.mark.slow
def test_a_new_solver_starts_warm_and_compiles_nothing():
    random, x, b = np.random.default_rng(0), cp.Variable(8), cp.Parameter(12)
    problem = cp.Problem(cp.Minimize(cp.norm1(random.normal(size=(12, 8)) @ x - b)))
    b.value = random.normal(size=12)
    problem.solve(solver=front.Solver())
    cold, b.value = problem.solver_stats.num_iters, b.value + 1e-4
    with compilations() as compiled:
        ours = problem.solve(solver=front.Solver(), warm_start=True)
    assert not compiled and problem.solver_stats.num_iters < cold
    close(ours, problem.solve(solver="CLARABEL"), rtol=1e-5)


@pytest.mark.slow
def test_the_method_can_be_chosen_and_float64_is_used(capsys):
    x = cp.Variable()
    with jax.enable_x64(False):
        problem = cp.Problem(cp.Minimize(x), [x >= 1 + 1e-9])
        problem.solve(solver=front.Solver(), algorithm="pdhg", tol=1e-12, verbose=True)
    jax.effects_barrier()
    assert "jaxrs PDHG" in capsys.readouterr().out
    close(x.value, 1 + 1e-9, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(2,), (5,), (2, 3), (4, 2)])
@pytest.mark.parametrize("axis", [0, 1])
def test_duals_of_power_cones_of_any_dimension(shape, axis):
    random, axis = np.random.default_rng(0), axis * (len(shape) - 1)
    alpha, cost = random.uniform(0.5, 1, (2, *shape))
    alpha /= alpha.sum(axis, keepdims=True)
    W, z = cp.Variable(shape), cp.Variable(alpha.sum(axis).shape)
    cone = cp.PowConeND(W, z, alpha, axis)
    cp.Problem(cp.Minimize(cp.vdot(cost, W)), [cone, z == 1]).solve(solver=front.Solver())
    close(cone.dual_value[0], cost, atol=1e-5)
    close(cone.dual_value[1], np.ravel(-np.prod((cost / alpha) ** alpha, axis)), atol=1e-5)


@pytest.mark.slow
def test_the_papers_portfolio_as_it_would_be_typed(optimised):
    formulations, returns = pytest.importorskip("bench.formulations"), market.draw(30, 0)
    problem, _ = formulations.portfolio(returns, 4.0, 3.0, -0.8, 0.5, -0.06)
    ours = problem.solve(solver=front.Solver())
    assert problem.status == cp.OPTIMAL
    close(ours, problem.solve(solver="CLARABEL"), rtol=1e-4)
