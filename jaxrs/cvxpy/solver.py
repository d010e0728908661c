"""jaxrs as a CVXPY conic solver."""

import time
from typing import Any

import cvxpy.settings as keys
import jax
import numpy as np
from cvxpy.constraints import SOC, ExpCone, PowCone3D, SvecPSD
from cvxpy.error import SolverError
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers import utilities
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC
from cvxpy.utilities.psd_utils import TriangleKind

from jaxrs.conic.program import ConeProgram
from jaxrs.conic.solve import solve
from jaxrs.cvxpy.canonical import cones_of, padded
from jaxrs.runtime import checks
from jaxrs.runtime.status import Status

_STATUSES = {
    Status.SOLVED: keys.OPTIMAL,
    Status.INACCURATE: keys.OPTIMAL_INACCURATE,
    Status.MAX_ITER: keys.USER_LIMIT,
    Status.INFEASIBLE: keys.INFEASIBLE,
    Status.UNBOUNDED: keys.UNBOUNDED,
}


class WholeNumberError(ValueError, SolverError):
    """A problem needs a mixed-integer solver."""

    def __str__(self) -> str:
        return (
            "jaxrs solves no mixed-integer problem, and CVXPY needs whole numbers to write a "
            "constraint of this one, as it does for FiniteSet."
        )


def _checked(settings: dict[str, Any]) -> dict[str, Any]:
    settings = {name: value for name, value in settings.items() if name != "use_quad_obj"}
    checks.require_known(settings, ["method", "algorithm", "tol", "max_iter", "time_limit"])
    return {"method" if name == "algorithm" else name: value for name, value in settings.items()}


class Solver(ConicSolver):
    """jaxrs for CVXPY: `problem.solve(solver=Solver())`.

    The solve is in float64 whatever JAX's setting is, since only NumPy arrays pass in and out.

    Args:
        **settings: `method`, `tol`, `max_iter` and `time_limit`, as in `jaxrs.solve`. They may also be given to
            `problem.solve`, where the method is called `algorithm`, since CVXPY takes `method`.

    Raises:
        ValueError: If a setting is unknown.
    """

    MIP_CAPABLE = False
    SUPPORTED_CONSTRAINTS = [*ConicSolver.SUPPORTED_CONSTRAINTS, SOC, ExpCone, SvecPSD, PowCone3D]
    PSD_TRIANGLE_KIND = TriangleKind.LOWER
    PSD_SQRT2_SCALING = True
    EXP_CONE_ORDER = [0, 1, 2]

    def __init__(self, **settings: Any):
        super().__init__()
        self.settings = _checked(settings)

    # CVXPY keeps a problem's compiled form and its last solution only while the solver stays equal.
    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self.settings == other.settings  # type: ignore[attr-defined]

    def __hash__(self) -> int:
        return hash(self.name())

    def name(self) -> str:
        return "JAXRS"

    def import_solver(self) -> None:
        """Nothing further is needed."""

    def supports_quad_obj(self) -> bool:
        return True

    def cite(self, data: Any) -> str:
        return "@misc{jaxrs, title = {jaxrs: a differentiable conic solver in JAX}}"

    def apply(self, problem: Any) -> Any:
        """CVXPY looks for whole numbers before its reductions, some of which add their own."""
        if problem.x.boolean_idx or problem.x.integer_idx:
            raise WholeNumberError
        return super().apply(problem)

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any],
        solver_cache: dict[str, Any] | None = None,
    ) -> dict[str, Any]:
        settings = {**self.settings, **_checked(solver_opts)}
        cache = {} if solver_cache is None else solver_cache
        began = time.perf_counter()
        with jax.enable_x64(True):
            A, P = (
                None if data.get(key) is None else padded(data[key]) for key in (keys.A, keys.P)
            )
            parts = A, data[keys.B], data[keys.C], P
            program = ConeProgram(*parts, cones_of(data[self.DIMS]))
            earlier = cache.get(self.name()) if warm_start else None
            if earlier and (earlier.x.shape, earlier.y.shape) != (program.c.shape, program.b.shape):
                earlier = None
            ready = time.perf_counter()
            found = jax.device_get(solve(program, warm_start=earlier, verbose=verbose, **settings))
        cache[self.name()] = found
        times = {keys.SETUP_TIME: ready - began, keys.SOLVE_TIME: time.perf_counter() - ready}
        return {"solution": found, "times": times}

    def invert(self, solution: dict[str, Any], inverse_data: Any) -> Solution:
        found = solution["solution"]
        status = _STATUSES.get(Status(int(found.status)), keys.SOLVER_ERROR)
        statistics = {keys.NUM_ITERS: int(found.iterations), keys.EXTRA_STATS: found}
        statistics.update(solution["times"])
        duals = {}
        if status in keys.SOLUTION_PRESENT or status == keys.INFEASIBLE:
            constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
            duals = utilities.get_dual_values(
                np.array(found.y), utilities.extract_dual_value, constraints
            )
        if status not in keys.SOLUTION_PRESENT:
            return failure_solution(status, statistics, duals)
        value = float(found.objective) + inverse_data[keys.OFFSET]
        primal = {inverse_data[self.VAR_ID]: np.array(found.x)}
        return Solution(status, value, primal, duals, statistics)


# CVXPY looks the solver up by its name when it rewrites a `perspective`.
SOLVER_MAP_CONIC[Solver().name()] = Solver()
