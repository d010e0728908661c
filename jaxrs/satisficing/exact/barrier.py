"""The primal-dual barrier method, which generates the scenarios that it needs as it goes.

A turn finds a `direction`, takes a `step` along it, and asks what the new iterate proves
(`certificate`). The start need meet neither the limits nor the target.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxrs.conic import report
from jaxrs.conic.options import Options
from jaxrs.conic.termination import Errors
from jaxrs.runtime.status import RUNNING, Status, code
from jaxrs.satisficing.exact import certificate, direction, newton, scenarios, step
from jaxrs.satisficing.exact.certificate import Verdict
from jaxrs.satisficing.exact.direction import Pace
from jaxrs.satisficing.exact.exchange import Survey
from jaxrs.satisficing.exact.newton import Iterate
from jaxrs.satisficing.exact.pool import Owners, Point, Pool, arguments, is_used, rows_of
from jaxrs.satisficing.exact.problem import Problem
from jaxrs_kernels import loops, trees
from jaxrs_kernels.blocks import positive_or

# A solve that will be differentiated goes on towards this gap, for at most so many more steps.
REFINED, _REFINING_STEPS = 1e-9, 40
_FINEST = 1e-10  # a μ that aims at a smaller gap leaves the multipliers to rounding
_CREEP = 10.0  # how far below its aim the μ of a stalled refinement goes
_NEVER = 2**31 - 1
_LOOSENING = 0.03  # of a limit's width, at a μ as large as the Lagrangian's terms
_WARM = 0.02  # a warm start's μ and slacks, beside a cold one's


class Start(NamedTuple):
    """What a later solve may start from, in the model's own units."""

    x: Float[Array, " n_x"]
    k: Array
    pool: Pool


class State(NamedTuple):
    at: Iterate
    pace: Pace
    verdict: Verdict  # with the bound of the latest iterate that met the tolerance, if any has
    error: Array
    status: Array
    iterations: Array
    deadline: Array  # for the iterations, once the tolerance has been met


def _error(problem: Problem, at: Iterate, verdict: Verdict, worst: Array, aim: Array) -> Array:
    """The gap between what the worst cases allow and the dual bound, or the infeasibility."""
    question, sizes = problem.question, verdict.sizes
    target = jnp.maximum(question.parameter, sizes.nominal)
    missed = jnp.where(question.satisficing, jnp.maximum(worst - target, 0.0), worst)
    upper = certificate.cost_of_k(problem) * at.u[-1] + at.price * missed
    upper += 2 * jnp.abs(at.y) @ problem.limits.violations(at.u)
    gap = jnp.abs(upper - verdict.bound) / (sizes.objective + at.price * sizes.rounding / aim)
    meets = ~question.satisficing | (sizes.nominal <= question.parameter + sizes.leeway)
    return jnp.where(meets, jnp.maximum(2 * gap, 10 * verdict.infeasibility), jnp.inf)


def _next_pace(
    problem: Problem, state: State, at: Iterate, seen: Survey, length: Array, whole: Array
) -> Pace:
    pace, sizes, level = state.pace, state.verdict.sizes, at.point.level
    unknown = whole * at.price * seen.gain
    calm = whole & ((unknown < at.mu) | ~jnp.any(seen.joined))
    caution = jnp.where(calm, pace.caution / 4, jnp.clip(2 * pace.caution, 0.3, 1.0))
    # A target at Z0 leaves no room for a barrier, so the goal gives way by a rounding's worth.
    squeezed = (level < sizes.leeway / 4) & (at.target > pace.goal + level / 4)
    squeezed &= at.mu > 0.1 * sizes.objective
    goal = jnp.where(squeezed, problem.question.parameter + 0.8 * sizes.leeway, pace.goal)
    loosening = jnp.minimum(pace.loosening, _LOOSENING * at.mu / sizes.force(at.price))
    return Pace(length, unknown, caution, loosening, goal, pace.reach)


def _advance(problem: Problem, state: State, options: Options) -> State:
    at, sizes, question, turn = state.at, state.verdict.sizes, problem.question, state.iterations
    aim = jnp.maximum(options.aim * options.tol, jnp.minimum(options.tol, REFINED))
    stiffness = newton.stiffness_at(problem, at, sizes.force(at.price), sizes.radius)
    terms = Owners(at.pool, problem.weights).each(problem.weights) @ is_used(at.pool) + 2
    finest = 0.1 * (jnp.maximum(aim, _FINEST) * sizes.objective + at.price * sizes.rounding) / terms
    way, mu = direction.find(problem, at, stiffness, sizes, state.pace, finest)
    # The first turn stands still, and so finds the worst cases and the bounds of the start.
    broken = ~jnp.isfinite(way.curvature + way.y @ way.y) & (turn > 0)
    way, mu = trees.keep((turn > 0) & ~broken, way), jnp.where((turn > 0) & ~broken, mu, at.mu)

    most = step.longest(problem, at, way, sizes)
    seen = step.survey(problem, at, way, most, 0.1 * aim * sizes.objective / at.price, turn)
    stale = jnp.any(seen.joined) | (turn == 0)
    at, length = step.search(
        problem, at._replace(pool=seen.pool, mu=mu), way, most, sizes.rounding, stale
    )
    at = step.with_multipliers(problem, at, stiffness, way, most, seen.joined)
    central = at.mu / at.point.level
    at = at._replace(masses=jnp.where(turn > 0, at.masses, central * at.point.shares))

    # The worst cases are known only where the whole step was taken.
    verdict, whole = certificate.judge(problem, at), length == most
    least = jnp.where(question.satisficing, 0.0, problem.loss.least)
    verdict = verdict._replace(bound=jnp.maximum(verdict.bound, least))
    error = jnp.where(whole, _error(problem, at, verdict, seen.worst, aim), jnp.inf)
    sturdy = whole & question.satisficing & (seen.free <= question.parameter)
    sturdy &= (problem.least_k(problem.coefficients(at.u)) == 0) & (
        verdict.infeasibility <= aim / 10
    )
    error, bound = trees.keep(~sturdy, (error, verdict.bound))
    if options.verbose:
        objective = jnp.where(question.satisficing, at.u[-1], verdict.bound)
        figures = verdict.infeasibility, verdict.stationarity / sizes.objective, error, objective
        report.row("barrier", turn, turn + 1, Errors(*figures, error, error))
    met, before = error <= options.tol, state.deadline < _NEVER
    # Rounding may stop a refinement short of its aim. Its μ first creeps a little lower, since rows
    # that are nearly active bend the derivative in proportion to it.
    done = (error <= aim) | (before & met & (mu <= finest / _CREEP) & (error > state.error / 2))
    verdict = verdict._replace(
        bound=jnp.where((before & ~met) | broken, state.verdict.bound, bound)
    )
    status = jnp.select(
        [done, verdict.infeasible, verdict.unbounded, broken],
        [
            code(v)
            for v in (Status.SOLVED, Status.INFEASIBLE, Status.UNBOUNDED, Status.NUMERICAL_ERROR)
        ],
        code(RUNNING),
    )
    deadline = jnp.where(met, jnp.minimum(state.deadline, turn + _REFINING_STEPS), state.deadline)
    pace = _next_pace(problem, state, at, seen, length, whole)
    return State(
        at, pace, verdict, jnp.where(before & ~met, state.error, error), status, turn + 1, deadline
    )


def _first(problem: Problem, start: Start) -> Iterate:
    """From the start, unless that is NaN. Then `k` is large enough that few samples move."""
    frame, limits, weights, question = (
        problem.frame,
        problem.limits,
        problem.weights,
        problem.question,
    )
    warm = jnp.isfinite(start.k)
    near = jnp.where(warm, _WARM, 1.0)
    v = jnp.where(warm, frame.inverse @ (start.x - frame.origin), 0.0)
    u = jnp.pad(v, (0, problem.linear.shape[1] - v.size))
    theta = problem.coefficients(u)
    pool = scenarios.first(problem, theta, start.pool, warm)
    owners, reached = Owners(pool, weights), arguments(problem, pool, theta)
    losses, moved = problem.loss(reached), owners.each(weights) * (pool.cost > 0)
    gain = moved @ (losses - owners.each(losses[: weights.size]))
    k = jnp.maximum(gain / positive_or(moved @ pool.cost, jnp.inf), problem.least_k(theta))
    k = jnp.where(warm, start.k, 1.5 * k) + near * frame.loss / frame.distance
    u = jnp.where(jnp.arange(u.size) < v.size, u, k)

    top = weights @ owners.largest(rows_of(pool, losses, k))
    to_target = jnp.maximum(jnp.abs(top - question.parameter), 1e-3 * near * frame.loss)
    to_value = near * (frame.loss + 0.1 * jnp.abs(gain) + k * question.parameter)
    room = jnp.where(question.satisficing, to_target, to_value)
    mu, level = jnp.where(question.satisficing, near * k / 2, room / 3), room / 3
    slack, least = limits.b - limits.A @ u, 0.1 * near * jnp.where(limits.own > 0, limits.width, k)
    s = jnp.where(
        limits.equal, 0.0, slack + limits.axis * jnp.maximum(least - limits.depth(slack), 0.0)
    )
    zero, slacks = jnp.zeros_like(losses), jnp.where(is_used(pool), 1.0, jnp.inf)
    point = Point(reached, losses, zero, zero, slacks, level, 1 / slacks, level)
    return Iterate(
        u, top + room, s, pool, point, zero, mu / level, mu * limits.share * limits.inverse(s), mu
    )


def solve(problem: Problem, start: Start, status: Array, options: Options) -> State:
    """Iterate until a test passes, unless the status is settled already."""
    at, limits = _first(problem, start), problem.limits
    sizes = certificate.sizes_at(problem, at.u, at.point.losses[: problem.weights.size])
    one, far, no = jnp.ones_like(at.mu), jnp.full_like(at.mu, jnp.inf), jnp.asarray(False)
    pace = Pace(
        one,
        0 * one,
        one,
        _LOOSENING * one,
        problem.question.parameter,
        limits.width + jnp.abs(limits.depth(at.s)),
    )
    first = State(
        at, pace, Verdict(sizes, -far, far, far, no, no), far, status, code(0), code(0) + _NEVER
    )

    def unfinished(state: State) -> Array:
        allowed = state.iterations < jnp.minimum(state.deadline, options.max_iter)
        return (state.status == RUNNING) & allowed & ~options.halted

    first = trees.batched_with(status == RUNNING, first)
    return loops.while_loop(unfinished, lambda state: _advance(problem, state, options), first)
