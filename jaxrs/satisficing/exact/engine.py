"""The compiled part of an exact solve: pose the problem, iterate, and certify the decision."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.conic import report
from jaxrs.runtime import checks, controls
from jaxrs.runtime.compiled.calls import Shape
from jaxrs.runtime.controls import Controls
from jaxrs.runtime.lanes import solver
from jaxrs.runtime.status import INACCURATE_FACTOR, Status, code, has_answer, initial
from jaxrs.satisficing.engine import Answer, Engine, reported
from jaxrs.satisficing.exact import barrier, derivative, scenarios, worst_cases
from jaxrs.satisficing.exact.barrier import Start, State
from jaxrs.satisficing.exact.pool import Pool, capacity
from jaxrs.satisficing.exact.problem import Problem, has_vertices, pose
from jaxrs.satisficing.lowering.instance import Instance
from jaxrs_kernels import trees

_MOST_STEPS = 1000
_MARGIN = 1e-10  # on the reported k, for the rounding in any other way of finding it
_ENTRIES = 10  # the numbers that a step touches for each one in the pool


def _options(
    method: str = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    verbose: bool = False,
) -> Controls:
    checks.require_float64("The exact rule")
    return controls.checked(tol, _MOST_STEPS if max_iter is None else max_iter, verbose)


def _start_shapes(instance: Instance) -> Start:
    (samples, n_z), slots, spare = instance.points.shape, 1, 0
    if has_vertices(instance):
        slots, spare = capacity(2 - instance.evaluation.loss.increasing, instance.n_x)
    rows = slots * samples + spare
    shapes: Any = [(instance.n_x,), (), (n_z, rows), (rows,), (rows,), (spare,)]
    x, k, *pool = (Shape(shape, np.dtype(float)) for shape in shapes)
    return Start(x, k, Pool(*pool))  # type: ignore[arg-type]


def _certified(problem: Problem, x: Array, state: State, tol: Array) -> tuple[Array, Array, Array]:
    """The `k` and the value that hold for this very `x`, and their gap to the dual bound."""
    question, weights, sizes = problem.question, problem.weights, state.certificate.sizes
    u = state.at.u.at[: x.size].add(problem.frame.inverse @ (x - problem.decision(state.at.u)))
    theta = problem.coefficients(u)
    least, nominal = problem.least_k(theta), weights @ problem.loss(problem.at_samples(theta))
    k, value = jnp.where(question.satisficing, least, jnp.maximum(u[-1], least)), nominal
    if state.at.pool.owner.size:

        def worst(k: Array) -> worst_cases.Worst:
            return scenarios.worst(problem, theta, jnp.maximum(k, least))

        # A robust question has its k already. No k meets an infinite target, so the search ends.
        target = jnp.where(question.satisficing, jnp.maximum(question.parameter, nominal), jnp.inf)
        guess = jnp.where(question.satisficing, jnp.clip(state.certificate.bound, 0, u[-1]), k)
        root, count, value = worst_cases.fragility(worst, weights, target, guess)
        root = jnp.where(count < worst_cases.MOST_STEPS, root, jnp.inf)
        k = jnp.maximum(k, root)
    meets = ~question.satisficing | (nominal <= question.parameter + sizes.leeway)
    k = jnp.where(meets & ~jnp.isnan(k), k * (1 + jnp.minimum(_MARGIN, tol / 10)), jnp.inf)
    value += jnp.where(question.moving, k * question.parameter, 0.0)
    # A decision that is a hair outside its set may lose less than any inside, and Z0 must be a
    # target that can be met.
    value += 2 * jnp.abs(state.at.y) @ problem.constraints.violations(u)
    return k, value, jnp.where(question.satisficing, k, value) - state.certificate.bound


def _entries(instance: Instance) -> int:
    return _ENTRIES * math.prod(_start_shapes(instance).pool.moves.shape)


@solver(_entries)
def run(instance: Instance, start: Start | None, chosen: Controls) -> Answer:
    """The answer to a question. A start of NaN, or none, is a cold start."""
    problem, question = pose(instance), instance.question
    status = initial(instance.is_sound(), question.satisficing & (question.z0 == jnp.inf))
    start = start or trees.filled(_start_shapes(instance), jnp.nan)
    radii = instance.outer_radius, instance.zero_radius
    last, proof, radius, iterations = barrier.solve(problem, start, status, radii, chosen)
    # The decision is judged by its own feasibility, and against the bound for the target.
    proof = proof._replace(infeasibility=last.certificate.infeasibility)
    state, at, sizes = last._replace(certificate=proof), last.at, proof.sizes
    x = jnp.clip(problem.decision(at.u), *instance.decisions.bounds)
    k, value, gap = _certified(problem, x, state, chosen.tol)
    size = sizes.objective + at.nu * sizes.rounding / chosen.tol
    error = jnp.maximum(gap / size, state.certificate.infeasibility) / chosen.tol
    broken = state.status == code(Status.NUMERICAL_ERROR)
    status = jnp.select(
        [~has_answer(state.status) & ~broken, error <= 1, error <= INACCURATE_FACTOR, broken],
        [state.status, code(Status.SOLVED), code(Status.INACCURATE), state.status],
        code(Status.MAX_ITER),
    )
    if chosen.verbose:
        report.ending(status, iterations)
    start = Start(x, jnp.where(has_answer(status) & jnp.isfinite(k), at.u[-1], jnp.nan), at.pool)
    ending = status, state.error, k, radius
    solution = derivative.Solution(problem.frame, at, last.certificate.sizes, *ending)
    blamed = (status == code(Status.INFEASIBLE)) & ~proof.empty
    return Answer(*reported((x, k, value), status), status, iterations, start, solution, blamed)


EXACT = Engine(
    _options, _start_shapes, _entries, run, derivative.implicit, derivative.check, small=1_000_000
)
