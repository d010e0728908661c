"""The primal-dual barrier method, which generates the scenarios that it needs as it goes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxrs.conic import report
from jaxrs.conic.termination import Errors
from jaxrs.runtime.controls import ENDLESS, Controls
from jaxrs.runtime.records import replace
from jaxrs.runtime.status import RUNNING, Status, code
from jaxrs.satisficing.exact import certificate, direction, initial, newton, step
from jaxrs.satisficing.exact.certificate import Certificate, Sizes
from jaxrs.satisficing.exact.direction import Direction, StepControl
from jaxrs.satisficing.exact.newton import Iterate, Stiffness
from jaxrs.satisficing.exact.pool import Owners, Pool, is_used
from jaxrs.satisficing.exact.problem import Problem
from jaxrs.satisficing.exact.separation import Separation
from jaxrs_kernels import loops, trees

# A solve that will be differentiated goes on towards this gap, for at most so many more steps.
REFINED, _REFINING_STEPS = 1e-9, 40
# A solve whose decision has not settled goes on, at most to this share of the tolerance.
_NEAR_TIES = 1e-3
_LOOSENED_TOL, _LOOSENED_STEPS = 1e-6, 200  # that suffice for a pass which only picks among ties
_FINEST = 1e-10  # a μ that aims at a smaller gap leaves the multipliers to rounding
# The share of the error aimed at that is left to each of μ, scenarios outside the pool, and infeasibility.
_SHARE = 0.1
# Where many vertices tie, the multipliers may need some that gain next to nothing, or may need the pool to
# rest. So in every other spell of this many steps, any gain is enough to join.
_SPELL = 250
_CREEP = 10.0  # how far below its aim the μ of a stalled refinement goes
_LOOSENING = 0.03  # of a constraint's width, at a μ as large as the Lagrangian's terms
# The weight on the neighbours' curvature is multiplied by the first after a step that the pool foresaw,
# and else by the second, to at least the third.
_RELAXING, _TIGHTENING, _LEAST_CAUTION = 0.25, 2.0, 0.3
# A target at Z0 leaves no interior. Once its slack is below the first of these, in leeways, the goal
# gives way by the second.
_NO_INTERIOR, _GIVING_WAY = 0.25, 0.8


class Start(NamedTuple):
    """What a later solve may start from, in the model's own units."""

    x: Float[Array, " n_x"]
    k: Array
    pool: Pool


class State(NamedTuple):
    at: Iterate
    control: StepControl
    # With the bound of the latest iterate that met the tolerance, if any has.
    certificate: Certificate
    error: Array
    status: Array
    iterations: Array
    deadline: Array  # for the iterations, once the tolerance has been met


class _Step(NamedTuple):
    at: Iterate
    separation: Separation
    length: Array
    full: Array  # whether it went as far as it could; only there are the worst cases known


def _finest_mu(problem: Problem, at: Iterate, sizes: Sizes, aim: Array) -> Array:
    """On the central path the gap is `μ` for each row of a sample, the target and each kind of cone."""
    rows = Owners(at.pool, problem.weights).each(problem.weights) @ is_used(at.pool)
    terms = rows + 2 + bool(problem.constraints.cones)
    return _SHARE * (jnp.maximum(aim, _FINEST) * sizes.objective + at.nu * sizes.rounding) / terms


def _newton_direction(
    problem: Problem, state: State, stiffness: Stiffness, finest: Array
) -> tuple[Direction, Array, Array]:
    """The direction, its `μ`, and whether the factorisation broke down.

    The first iteration's direction is zero, so that it finds the worst cases and the bounds of the start.
    """
    at, started = state.at, state.iterations > 0
    sizes = state.certificate.sizes
    found, mu = direction.find(problem, at, stiffness, sizes, state.control, finest)
    broken = ~jnp.isfinite(found.curvature + found.y @ found.y) & started
    return trees.keep(started & ~broken, found), jnp.where(started & ~broken, mu, at.mu), broken


def _take_step(
    problem: Problem, state: State, stiffness: Stiffness, along: Direction, mu: Array, aim: Array
) -> _Step:
    at, sizes, first = state.at, state.certificate.sizes, state.iterations == 0
    longest = step.largest(problem, at, along, sizes)
    eager = state.iterations // _SPELL % 2 == 1
    enough = jnp.where(eager, 0.0, _SHARE * aim * sizes.objective / at.nu)
    found = step.separate(problem, at, along, longest, enough, state.iterations)
    at, stale = at._replace(pool=found.pool, mu=mu), jnp.any(found.joined) | first
    at, length = step.line_search(problem, at, along, longest, sizes.rounding, stale)
    at = step.with_multipliers(problem, at, stiffness, along, longest, found.joined)
    central = at.mu / at.point.target_slack * at.point.shares
    at = at._replace(multipliers=jnp.where(first, central, at.multipliers))
    return _Step(at, found, length, length == longest)


def _certify(problem: Problem, taken: _Step, aim: Array) -> tuple[Certificate, Array]:
    """What the iterate proves, and its error: the relative gap, or the infeasibility."""
    at, question, proof = taken.at, problem.question, certificate.of(problem, taken.at)
    bound = jnp.maximum(proof.bound, jnp.where(question.satisficing, 0.0, problem.loss.least))
    sizes, worst = proof.sizes, taken.separation.worst
    target = jnp.maximum(question.parameter, sizes.nominal)
    missed = jnp.where(question.satisficing, jnp.maximum(worst - target, 0.0), worst)
    upper = certificate.cost_of_k(problem) * at.u[-1] + at.nu * missed
    upper += 2 * jnp.abs(at.y) @ problem.constraints.violations(at.u)
    gap = jnp.abs(upper - bound) / (sizes.objective + at.nu * sizes.rounding / aim)
    meets = ~question.satisficing | (sizes.nominal <= question.parameter + sizes.leeway)
    error = jnp.maximum(2 * gap, proof.infeasibility / _SHARE)
    error = jnp.where(taken.full & meets, error, jnp.inf)

    fragility_is_zero = question.satisficing & (taken.separation.free <= question.parameter)
    fragility_is_zero &= taken.full & (problem.least_k(problem.coefficients(at.u)) == 0)
    fragility_is_zero &= proof.infeasibility <= _SHARE * aim
    error, bound = trees.keep(~fragility_is_zero, (error, bound))
    return proof._replace(bound=bound), error


def _report(
    problem: Problem, iteration: Array, at: Iterate, proof: Certificate, error: Array
) -> None:
    objective = jnp.where(problem.question.satisficing, at.u[-1], proof.bound)
    figures = proof.infeasibility, proof.stationarity / proof.sizes.objective, error, objective
    report.row("barrier", iteration, iteration + 1, Errors(*figures, error, error))


def _status(done: Array, proof: Certificate, broken: Array) -> Array:
    endings = Status.SOLVED, Status.INFEASIBLE, Status.UNBOUNDED, Status.NUMERICAL_ERROR
    conditions = [done, proof.infeasible, proof.unbounded, broken]
    return jnp.select(conditions, list(map(code, endings)), code(RUNNING))


def _step_control(problem: Problem, state: State, taken: _Step) -> StepControl:
    control = state.control
    sizes = state.certificate.sizes
    at = taken.at
    slack = taken.at.point.target_slack
    violation = taken.full * at.nu * taken.separation.gain
    foreseen = (taken.full & (violation < at.mu)) | ~jnp.any(taken.separation.joined)
    tightened = jnp.clip(_TIGHTENING * control.caution, _LEAST_CAUTION, 1.0)
    caution = jnp.where(foreseen, _RELAXING * control.caution, tightened)
    no_interior = (slack < _NO_INTERIOR * sizes.leeway) & (at.mu > _SHARE * sizes.objective)
    no_interior &= at.target > control.goal + _NO_INTERIOR * slack
    eased = problem.question.parameter + _GIVING_WAY * sizes.leeway
    goal = jnp.where(no_interior, eased, control.goal)
    loosening = jnp.minimum(control.loosening, _LOOSENING * at.mu / sizes.force(at.nu))
    return StepControl(taken.length, violation, caution, loosening, goal, control.slack_sizes)


def _advance(problem: Problem, state: State, options: Controls) -> State:
    sizes, refining = state.certificate.sizes, state.deadline < ENDLESS
    weight = certificate.ridge_weight(problem, state.at.u, sizes.objective)
    at = state.at._replace(ridge=weight)
    state, refined = state._replace(at=at), jnp.minimum(options.tol, REFINED)
    asked = jnp.maximum(options.aim * options.tol, refined)
    fine = jnp.maximum(jnp.minimum(options.aim, _NEAR_TIES) * options.tol, refined)
    aim = jnp.where(refining, fine, asked)
    finest = _finest_mu(problem, at, sizes, aim)

    stiffness = newton.stiffness_at(problem, at, sizes.force(at.nu), sizes.radius)
    along, mu, broken = _newton_direction(problem, state, stiffness, finest)
    taken = _take_step(problem, state, stiffness, along, mu, aim)
    proof, error = _certify(problem, taken, aim)
    control = _step_control(problem, state, taken)
    if options.verbose:
        _report(problem, state.iterations, taken.at, proof, error)

    # The squared distance to the decision: by the Newton step, and by what the gap leaves room for.
    unsettled = jnp.maximum(along.drift, along.flatness * error * sizes.objective)
    met, settled = error <= options.tol, ~problem.question.moving | (unsettled <= options.tol)
    # Rounding may stop a refinement short of its aim. Its μ first creeps a little lower, since rows
    # that are nearly active bias the derivative in proportion to it.
    stalled = refining & met & (mu <= finest / _CREEP) & (error > state.error / 2)
    relapsed = refining & ~met
    deadline = jnp.minimum(state.deadline, state.iterations + _REFINING_STEPS)
    return State(
        taken.at,
        control,
        proof._replace(bound=jnp.where(relapsed | broken, state.certificate.bound, proof.bound)),
        jnp.where(relapsed, state.error, error),
        _status((error <= fine) | ((error <= asked) & settled) | stalled, proof, broken),
        state.iterations + 1,
        jnp.where(met, deadline, state.deadline),
    )


def _first(problem: Problem, start: Start, status: Array) -> State:
    at, constraints = initial.iterate(problem, *start), problem.constraints
    sizes = certificate.sizes_at(problem, at)
    one, far, no = jnp.ones_like(at.mu), jnp.full_like(at.mu, jnp.inf), jnp.asarray(False)
    slack_sizes = constraints.width + jnp.abs(constraints.depth(at.s))
    goal = problem.question.parameter
    control = StepControl(one, 0 * one, one, _LOOSENING * one, goal, slack_sizes)
    unproven = Certificate(sizes, -far, far, far, no, no, no)
    return State(at, control, unproven, far, status, code(0), code(ENDLESS))


def _iterate(problem: Problem, first: State, options: Controls) -> State:
    def unfinished(state: State) -> Array:
        allowed = state.iterations < jnp.minimum(state.deadline, options.max_iter)
        return (state.status == RUNNING) & allowed & ~options.halted

    first = trees.batched_with(first.status == RUNNING, first)
    return loops.while_loop(unfinished, lambda state: _advance(problem, state, options), first)


class Solved(NamedTuple):
    state: State
    proof: Certificate  # for the question as it was asked
    radius: Array  # of the robust question that the state answers instead; or zero
    iterations: Array


def _keeps_k(problem: Problem, first: Solved, second: State, tol: Array) -> Array:
    """Whether the second pass found a decision that is no more fragile than the first's."""
    unpriced = first.state.error == 0  # its worst case met the target at `k = 0`
    k = jnp.where(unpriced, problem.least_k(problem.coefficients(second.at.u)), second.at.u[-1])
    most = first.proof.bound + tol * first.proof.sizes.objective / 2
    return (second.error <= jnp.maximum(tol, _LOOSENED_TOL)) & (k <= most)


def solve(
    problem: Problem, start: Start, status: Array, radii: tuple[Array, Array], options: Controls
) -> Solved:
    """Iterate until a test passes, unless the status is settled already.

    If the target does not bind, a second pass finds the least worst-case loss at the same `k`. If it
    is out of reach before any decision was seen, that pass shows whether there is one.
    """

    def one_pass(carry: tuple[Solved, Array, Array]) -> tuple[Solved, Array, Array]:
        before, second, _ = carry
        radius = second * jnp.where(before.proof.bound > 0, *radii)
        posed = problem._replace(question=problem.question.loosened(second, radius))
        left = options.max_iter - before.iterations
        finer = jnp.minimum(left, _LOOSENED_STEPS), jnp.minimum(options.aim, _NEAR_TIES)
        limit, aim = trees.where(second, finer, (left, options.aim))
        first = _first(posed, trees.keep(~second, start, jnp.nan), status)
        state = _iterate(posed, first, replace(options, max_iter=limit, aim=aim))

        iterations = before.iterations + state.iterations
        proof = trees.where(second, before.proof, state.certificate)
        proof = proof._replace(empty=proof.empty | state.certificate.empty)
        met = before.state.status != code(Status.INFEASIBLE)
        better = ~second | (met & _keeps_k(problem, before, state, options.tol))
        after = trees.where(better, Solved(state, proof, radius, iterations), before)
        slack = (state.at.nu * radii[0] < 1) | (state.certificate.bound == 0)
        unseen = ~proof.empty & (proof.infeasibility > options.tol)
        missed = state.status == code(Status.INFEASIBLE)
        again = jnp.where(missed, unseen, (state.error <= options.tol) & slack)
        again &= posed.question.satisficing
        return after._replace(proof=proof, iterations=iterations), again, again

    blank, no = trees.zeros_like(_first(problem, start, status)), jnp.asarray(False)
    carry = Solved(blank, blank.certificate, blank.error, code(0)), no, ~no
    carry = trees.batched_with(status == RUNNING, carry)
    return loops.while_loop(lambda carry: carry[2], one_pass, carry)[0]
