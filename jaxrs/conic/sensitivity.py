"""The implicit derivatives of a cone program's solution, in the user's own rows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrs.conic import derivative
from jaxrs.conic.balance import Balance
from jaxrs.conic.cones.smoothed import smoothed
from jaxrs.conic.driver import Outcome
from jaxrs.conic.problem import Problem, Scales
from jaxrs.conic.program import ConeProgram, lower
from jaxrs.runtime.compiled import stored
from jaxrs.runtime.context import in_context, on_auto_axes
from jaxrs.runtime.implicit import Check
from jaxrs.runtime.records import replace


class Solved(NamedTuple):
    balance: Balance
    scales: Scales
    outcome: Outcome
    mu: Array | None = None  # if the outcome is on the central path


def posed(program: ConeProgram, solved: Solved) -> tuple[Problem, Array]:
    """The problem that the outcome solves, and the rows that have infinite bounds."""
    problem, _, infinite = lower(program)
    problem, mu = solved.balance.problem(problem), jax.lax.stop_gradient(solved.mu)
    if mu is not None:
        problem = replace(problem, cones=tuple(smoothed(group, mu) for group in problem.cones))
    return problem, infinite


@in_context
def implicit(program: ConeProgram, solved: Solved) -> tuple[Array, ...]:
    (problem, infinite), layout = posed(program, solved), program.layout
    point, objective = derivative.attach(problem, solved.scales, solved.outcome)
    point = solved.balance.point(layout, point, -1)
    y, s = (jnp.where(infinite, 0.0, layout.restore(v)) for v in (point.y, point.s))
    return point.x, y, s, objective if solved.mu is None else problem.objective(point.x)


@stored
@on_auto_axes
def check(solved: Solved, program: ConeProgram, probe: Array) -> Check:
    return derivative.check(posed(program, solved)[0], solved.scales, solved.outcome, probe)
