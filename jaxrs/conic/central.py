"""The point on the central path that a smoothed derivative is taken at."""

import jax.numpy as jnp
from jax import Array

from jaxrs.conic import driver
from jaxrs.conic.balance import Rotation
from jaxrs.conic.options import Options
from jaxrs.conic.problem import Point, Problem, Scales
from jaxrs.conic.program import ConeProgram, lane_entries
from jaxrs.conic.sensitivity import Solved, posed
from jaxrs.conic.termination import Componentwise, Errors
from jaxrs.runtime.lanes import solver
from jaxrs.runtime.status import initial, is_usable
from jaxrs_kernels import trees

_CLEARANCE = 1e-2  # the most that the residuals may be, beside the slacks that the barrier keeps


class _Central(Componentwise):
    """The gap stays open by design. But where no point is strictly feasible, the slacks are no more
    than the residuals, however small those become, and that is no solution."""

    def __init__(self, problem: Problem, scales: Scales, rotation: Rotation | None, mu: Array):
        super().__init__(problem, scales, rotation)
        self.mu = mu

    def errors(self, problem: Problem, point: Point, tol: Array) -> Errors:
        found = super().errors(problem, point, tol)
        residual = trees.subtract(trees.add(problem.system.matvec(point.x), point.s), problem.b)
        gap = tol * trees.largest(trees.multiply(point.y, residual)) / (_CLEARANCE * self.mu)
        return found._replace(gap=gap, progress=jnp.maximum(found.primal, found.dual))


@solver(lane_entries)
def run(program: ConeProgram, plain: Solved, chosen: Options) -> Solved:
    """From the plain solution, if there is one, to the point of its `mu`."""
    problem, (balance, scales, outcome, mu) = posed(program, plain)[0], plain
    assert mu is not None
    wanted = is_usable(outcome.status) & (mu > 0)
    before = driver.blank(problem, scales, initial(wanted))
    criteria = _Central(problem, scales, balance.rotation, mu)
    start = outcome.start._replace(metric=before.metric)
    return plain._replace(outcome=driver.run(problem, scales, criteria, start, before, chosen))
