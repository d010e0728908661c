"""The implicit derivative of a solution, for both methods and every cone.

In a fixed metric, with `w = ŷ - ŝ` and `ŷ = Π*(w)`, a solution satisfies

    F(x, w) = (Px + c + Âᵀŷ,  Âx + ŷ - w - b̂) = 0,      K = ∂F = [[P, ÂᵀJ], [Â, J - I]].

Moving `J`'s eigenvalues off 0 and 1 by `ε` gives a matrix `K_ε` that the method's own linear system
can factorise, with weights `W = (J + ε(I - J))(I - J + εJ)⁻¹`. Its inverse preconditions a Krylov
method for `K d = r`. That does not stop at a small residual: a stiff program's `K` has singular
values near `1e-8`, along which a small residual hides a large error. It leaves out only those
below the solution's own error, which may stand for zeros.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxrs.conic import scalings
from jaxrs.conic.driver import Outcome
from jaxrs.conic.problem import Pair, Point, Problem, Scales, View
from jaxrs.conic.scalings import Rows, Scalings
from jaxrs.runtime.context import in_context
from jaxrs.runtime.implicit import Check, along
from jaxrs.runtime.lanes import in_lanes
from jaxrs.runtime.records import replace
from jaxrs.runtime.status import has_answer, is_solved
from jaxrs_kernels import krylov, loops, trees
from jaxrs_kernels.blocks import each_once, positive_or
from jaxrs_kernels.trees import Tree

Linear = Callable[[Pair], Pair]

_METRIC_POWER = 0.25  # the weights W stiffen the metric again, so it starts out mild
_IN_FLOAT32 = 1e-2, 1  # the regularisation there, which has too few digits for a smaller ε
# For a derivative to be trusted: the error that the refined point must reach, the most that the
# linear solve may leave, and the most that it may leave at points this many residuals away.
_REFINED = {"float64": 1e-6, "float32": 1e-4}
_RESIDUAL, _NEARBY, _UNCERTAINTY = 1e-3, 1e-2, 3.0


class _Conditions:
    """The optimality conditions at one solution."""

    def __init__(self, problem: Problem, scales: Scales, outcome: Outcome):
        self.fixed, self.scales, outcome = jax.lax.stop_gradient((problem, scales, outcome))
        self.metric = self.fixed.relax(outcome.metric, self.scales.rows, _METRIC_POWER)
        self.view = View(self.fixed, self.metric)
        s, y = self.view.scale(outcome.refined)
        self.w = trees.subtract(y, s)
        self.guesses = self.view.each("locate", self.w, self.fixed.first_guesses(), True)
        self.data = loops.varying((self.fixed, self.scales, outcome))
        self.answered = has_answer(outcome.status)
        # With a bound, or an unfinished solve would count all of `K` as noise, and have no slope.
        self.noise = jnp.minimum(outcome.error, _REFINED[outcome.error.dtype.name])

    def pair(self, point: Point) -> Pair:
        s, y = self.view.scale(point)
        return jax.tree.map(jnp.divide, point.x, self.scales.columns), trees.subtract(y, s)

    def multiplier(self, problem: Problem, w: Rows) -> Rows:
        return View(problem, self.metric).each("smooth_multiplier", w, self.guesses)

    def evaluate(self, problem: Problem, pair: Pair, y: Rows) -> tuple[Pair, Point]:
        """`F`, with `x` in equilibrated units, and the point that the pair stands for."""
        view, w = View(problem, self.metric), pair[1]
        x = trees.multiply(self.scales.columns, pair[0])
        stationarity = trees.multiply(self.scales.columns, view.gradient(x, y))
        feasibility = trees.subtract(trees.subtract(y, w), view.slack(x))
        return (stationarity, feasibility), view.unscale(x, w, y)

    def operators(self, transposed: bool, epsilon: float) -> tuple[Linear, Linear]:
        """`K` and `K_ε⁻¹`, or their transposes."""
        view, columns, system = self.view, self.scales.columns, self.fixed.system
        spectra = view.each("spectral", self.w, self.guesses)

        def of_jacobian(f: Callable[[Array], Array]) -> Scalings:
            return tuple(spectral(f) for spectral in spectra)

        def slack(j: Array) -> Array:
            return 1 - j + epsilon * j

        def weight(j: Array) -> Array:
            return slack(1 - j) / slack(j)

        roots = zip(of_jacobian(lambda j: jnp.sqrt(weight(j))), self.metric, strict=True)
        solve = system.factor(
            tuple(root.after(block) for root, block in roots),
            jax.tree.map(lambda column: (epsilon / column) ** 2, columns),
        )
        jacobian, weights = of_jacobian(lambda j: j), of_jacobian(weight)
        resolvent = of_jacobian(lambda j: 1 / slack(j))
        before, after = (resolvent, weights) if transposed else (weights, resolvent)

        def product(d: Pair) -> Pair:
            x, w = trees.multiply(columns, d[0]), d[1]
            rows = trees.add(view.matvec(x), w) if transposed else w
            projected = each_once(scalings.apply(jacobian, each_once(rows)))
            top = trees.add(system.quadratic(x), view.rmatvec(w if transposed else projected))
            bottom = projected if transposed else trees.add(view.matvec(x), projected)
            return trees.multiply(columns, top), trees.subtract(bottom, w)

        def inverse(rhs: Pair) -> Pair:
            top = jax.tree.map(jnp.divide, rhs[0], columns)
            x = solve(trees.add(top, view.rmatvec(each_once(scalings.apply(before, rhs[1])))))
            w = scalings.apply(after, each_once(view.matvec(x)))
            w = trees.subtract(w, scalings.apply(resolvent, rhs[1]))
            return jax.tree.map(jnp.divide, x, columns), w

        return product, inverse

    @in_context
    def solve(self, rhs: Pair, transposed: bool) -> Pair:
        """`K⁻¹ rhs`, or its transpose's. A gradient that needs no solve factorises nothing."""

        def anew(problem: Problem, scales: Scales, outcome: Outcome, rhs: Pair) -> Pair:
            return _Conditions(problem, scales, outcome)._solve(rhs, transposed)

        if (portable := self.fixed.system.portable()) is self.fixed.system:
            if not jax.sharding.get_abstract_mesh().manual_axes:
                return self._solve(rhs, transposed)
            # In `shard_map`, JAX needs all that a linear solve closes over to differ by device.
            return loops.jit(anew)(*self.data, rhs)
        # The host holds one factorisation at a time, so the members of a batch take turns.
        return jax.lax.platform_dependent(
            *self.data[1:],
            rhs,
            cpu=functools.partial(in_lanes(anew, None), self.fixed),
            default=functools.partial(anew, replace(self.fixed, system=portable)),
        )

    def _solve(self, rhs: Pair, transposed: bool) -> Pair:
        flat, unravel = ravel_pytree(trees.keep(self.answered, rhs))
        float64 = flat.dtype == jnp.float64
        epsilon, solves = self.fixed.system.regularisation if float64 else _IN_FLOAT32
        exact, inverse = (
            lambda v, f=f: ravel_pytree(f(each_once(unravel(v))))[0]
            for f in self.operators(transposed, epsilon)
        )
        return unravel(krylov.solve_singular(exact, inverse, solves, flat, self.noise))


def _refined(outcome: Outcome, point: Point) -> Point:
    """The refined solution, with the derivative of `point`."""
    refined, fixed = jax.lax.stop_gradient((outcome.refined, point))
    return trees.add(refined, trees.subtract(point, fixed))


def _cones_move(tangent: Problem) -> bool:
    return not all(isinstance(t, SymbolicZero) for t in jax.tree.leaves(tangent.cones))


@jax.custom_jvp
def _solution(problem: Problem, scales: Scales, outcome: Outcome) -> Point:
    return outcome.point


@functools.partial(_solution.defjvp, symbolic_zeros=True)
@in_context
def _solution_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Point, Point]:
    problem, scales, outcome = primals
    # Through `_solution` again, so that higher derivatives see the point move.
    point = _solution(problem, scales, outcome)
    conditions = _Conditions(problem, scales, outcome)
    pair = conditions.pair(_refined(outcome, point))
    y, project = jax.linearize(lambda w: conditions.multiplier(problem, w), pair[1])

    def conditions_of(data: Problem) -> tuple[Pair, Point]:
        moved = conditions.multiplier(data, pair[1]) if _cones_move(tangents[0]) else y
        return conditions.evaluate(data, pair, moved)

    _, affine = jax.linearize(functools.partial(conditions.evaluate, problem), pair, y)

    def linear(d: Pair) -> tuple[Pair, Point]:
        return affine(d, project(d[1]))

    forced, direct = along(conditions_of, problem, tangents[0])
    # As one vector, since JAX transposes this solve only if all of its input is a tangent.
    rhs, unravel = ravel_pytree(forced)

    def solver(transposed: bool) -> Callable[[Any, Array], Array]:
        return lambda _, v: ravel_pytree(conditions.solve(unravel(v), transposed))[0]

    step = jax.lax.custom_linear_solve(
        lambda v: ravel_pytree(linear(unravel(v))[0])[0], rhs, solver(False), solver(True)
    )
    return point, trees.subtract(direct, linear(unravel(step))[1])


@jax.custom_jvp
def _value(problem: Problem, point: Point, scales: Scales, outcome: Outcome) -> Array:
    return problem.objective(point.x)


@functools.partial(_value.defjvp, symbolic_zeros=True)
@in_context
def _value_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """The envelope theorem: only the data move in the Lagrangian."""
    problem, point, scales, outcome = primals
    x, slack, y = refined = _refined(outcome, point)

    def lagrangian(data: Problem) -> Array:
        s = slack
        if _cones_move(tangents[0]):
            conditions = _Conditions(problem, scales, outcome)
            pair = conditions.pair(refined)
            s = conditions.evaluate(data, pair, conditions.multiplier(data, pair[1]))[1].s
        violation = trees.add(data.system.matvec(x), trees.subtract(s, data.b))
        return data.objective(x) + trees.dot(y, violation)

    return _value(*primals), along(lagrangian, problem, tangents[0])


def _cleaned(problem: Problem, scales: Scales, outcome: Outcome) -> Outcome:
    """With no answer, the origin in the first metric, so that no NaN reaches a derivative."""
    answered = has_answer(outcome.status)
    metric = trees.where(answered, outcome.metric, problem.metric(scales.rows))
    point, refined = trees.keep(answered, (outcome.point, outcome.refined))
    return outcome._replace(point=point, refined=refined, metric=metric)


def attach(problem: Problem, scales: Scales, outcome: Outcome) -> tuple[Point, Array]:
    """The outcome's point and objective as functions of the problem; zero with no answer."""
    answered, outcome = has_answer(outcome.status), _cleaned(problem, scales, outcome)
    point = _solution(problem, scales, outcome)
    return trees.keep(answered, (point, _value(problem, point, scales, outcome)))


def check(problem: Problem, scales: Scales, outcome: Outcome, cotangent: Tree) -> Check:
    """Whether the gradient of `cotangent · x` can be trusted.

    It is trusted when the point was solved to a small error, the linear solve succeeded, and the
    same adjoint also serves the points around this one that the remaining error leaves possible.
    The last fails where a cone that matters is too near a kink to tell on which side it is.
    """
    problem, outcome = jax.lax.stop_gradient((problem, _cleaned(problem, scales, outcome)))
    conditions = _Conditions(problem, scales, outcome)
    view, pair = conditions.view, conditions.pair(outcome.refined)
    rhs = trees.multiply(scales.columns, cotangent), trees.zeros_like(problem.b)
    step = conditions.solve(rhs, True)
    y = view.each("multiplier", pair[1], conditions.guesses)
    left = conditions.evaluate(problem, pair, y)[0]

    x = trees.multiply(scales.columns, step[0])
    rows = trees.add(view.matvec(x), step[1])
    top = trees.add(problem.system.quadratic(x), view.rmatvec(step[1]))
    top = trees.subtract(trees.multiply(scales.columns, top), rhs[0])
    mean = jnp.sqrt(jnp.mean(trees.flat(left[1]) ** 2))

    def shifted(side: Array, w: Array, residual: Array, row: Array) -> Array:
        """A cone is uncertain by a few of its own residuals, and the mean one that others pass on."""
        own = jnp.abs(residual) if w.ndim == 1 else jnp.abs(residual).max(axis=0, keepdims=True)
        return w + side * (mean + _UNCERTAINTY * own) * jnp.sign(row)

    def missed(side: Array) -> Array:
        """The adjoint's residual, with the Jacobians taken a little along its own rows."""
        w = jax.tree.map(functools.partial(shifted, side), pair[1], left[1], rows)
        spectra = view.each("spectral", w, view.each("locate", w, conditions.guesses, True))
        projected = scalings.apply(tuple(spectral(lambda j: j) for spectral in spectra), rows)
        return trees.norm((top, trees.subtract(projected, step[1])))

    size = positive_or(trees.norm(rhs), 1.0)
    residual, *nearby = jax.lax.map(missed, jnp.array([0, 1, -1], mean.dtype)) / size
    trusted = is_solved(outcome.status) & (outcome.error <= _REFINED[size.dtype.name])
    trusted &= (residual <= _RESIDUAL) & (jnp.maximum(*nearby) <= _NEARBY)
    return Check(jnp.where(conditions.answered, residual, jnp.nan), trusted)
