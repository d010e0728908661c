import re

import numpy as np
import pytest

from tests.support import close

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
