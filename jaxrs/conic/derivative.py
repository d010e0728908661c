"""The implicit derivative of a solution, for both methods and every cone.

In a fixed metric, with `w = ŷ - ŝ` and `ŷ = Π*(w)`, a solution satisfies

    F(x, w) = (Px + c + Âᵀŷ,  Âx + ŷ - w - b̂) = 0,      K = ∂F = [[P, ÂᵀJ], [Â, J - I]].

Moving `J`'s eigenvalues off 0 and 1 by `ε` gives a matrix `K_ε` that the method's own linear system
can factorise, with weights `W = (J + ε)(I - J + ε)⁻¹`. With `G = K_ε⁻¹K`, a Krylov method solves
`G² d = G K_ε⁻¹ r`. Where `K` is regular that is `K d = r`. Where it is singular, `G` removes the
part of `r` that no step can answer, and `d` has no part along the directions of non-uniqueness.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxrs.conic import scalings
from jaxrs.conic.driver import Outcome
from jaxrs.conic.problem import Point, Problem, Scales, View
from jaxrs.conic.scalings import Rows, Scalings
from jaxrs.conic.status import has_answer
from jaxrs_kernels import krylov, trees
from jaxrs_kernels.trees import Tree

from jaxrs.conic.admm import K
Pair = tuple[Tree, Rows]
Linear = Callable[[Pair], Pair]

_METRIC_POWER = K("DPOW", 0.5)  # the weights W stiffen the metric again, so it starts out milder
_EPSILON = {"float64": K("DEPS", 1e-4), "float32": 1e-2}
_TOLERANCE = {"float64": K("DTOL", 1e-8), "float32": 1e-5}
_MEMORY, _CYCLES = int(K("DMEM", 20)), int(K("DCYC", 5))


class _Conditions:
    """The optimality conditions at one solution."""

    def __init__(self, problem: Problem, scales: Scales, outcome: Outcome):
        self.fixed, self.scales, outcome = jax.lax.stop_gradient((problem, scales, outcome))
        self.metric = self.fixed.relax(outcome.metric, self.scales.rows, _METRIC_POWER)
        self.view = View(self.fixed, self.metric)
        s, y = self.view.scale(outcome.point)
        self.w = trees.subtract(y, s)
        self.hints = self.view.each("locate", self.w, self.fixed.first_hints(), True)
        self.answered = has_answer(outcome.status)

    def pair(self, point: Point) -> Pair:
        s, y = self.view.scale(point)
        return jax.tree.map(jnp.divide, point.x, self.scales.columns), trees.subtract(y, s)

    def evaluate(self, problem: Problem, pair: Pair) -> tuple[Pair, Point]:
        """`F`, with `x` in equilibrated units, and the point that the pair stands for."""
        view, w = View(problem, self.metric), pair[1]
        x = trees.multiply(self.scales.columns, pair[0])
        y = view.each("smooth_multiplier", w, self.hints)
        stationarity = trees.multiply(self.scales.columns, view.gradient(x, y))
        feasibility = trees.subtract(trees.subtract(y, w), view.room(x))
        return (stationarity, feasibility), view.unscale(x, w, y)

    def _regularised_inverse(self, transposed: bool) -> Linear:
        view, columns = self.view, self.scales.columns
        epsilon = _EPSILON[self.scales.unit.dtype.name]
        roots: Scalings = view.each(
            "spectral", self.w, self.hints, lambda j: jnp.sqrt((j + epsilon) / (1 - j + epsilon))
        )
        solve = self.fixed.system.factor(
            tuple(root.after(block) for root, block in zip(roots, self.metric, strict=True)),
            jax.tree.map(lambda column: K("DSHIFT", 1) * epsilon**2 / column**2, columns),
        )

        def weigh(rows: Rows) -> Rows:
            return scalings.apply(roots, scalings.apply(roots, rows))

        def resolve(rows: Rows) -> Rows:  # (I - J + ε)⁻¹
            return trees.scale(1 / (1 + 2 * epsilon), trees.add(weigh(rows), rows))

        before, after = (resolve, weigh) if transposed else (weigh, resolve)

        def inverse(rhs: Pair) -> Pair:
            top = jax.tree.map(jnp.divide, rhs[0], columns)
            x = solve(trees.add(top, view.rmatvec(before(rhs[1]))))
            w = trees.subtract(after(view.matvec(x)), resolve(rhs[1]))
            return jax.tree.map(jnp.divide, x, columns), w

        return inverse

    def solve(self, operator: Linear, rhs: Pair, transposed: bool) -> Pair:
        # Factorising here, not earlier, means that a gradient which needs no solve pays for none.
        inverse = self._regularised_inverse(transposed)
        flat, unravel = ravel_pytree(trees.keep(self.answered, rhs))

        def repeat(v: Array, begin: int) -> Array:
            def apply(i: Array, v: Array) -> Array:
                image = trees.where(i == 0, unravel(v), operator(unravel(v)))
                return ravel_pytree(inverse(image))[0]

            return jax.lax.fori_loop(begin, begin + 2, apply, v)

        tolerance = _TOLERANCE[flat.dtype.name]
        found = krylov.conjugate_residuals(
            lambda v: repeat(v, 1), repeat(flat, 0), tolerance, _MEMORY, _CYCLES
        )
        return unravel(jnp.where(self.answered, found, 0.0))


@jax.custom_jvp
def _solution(problem: Problem, scales: Scales, outcome: Outcome) -> Point:
    return outcome.point


@_solution.defjvp
def _solution_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Point, Point]:
    problem, scales, outcome = primals
    # Through `_solution` again, so that higher derivatives see the point move.
    point = _solution(problem, scales, outcome)
    conditions = _Conditions(problem, scales, outcome)
    pair = conditions.pair(point)
    _, (forced, direct) = jax.jvp(
        lambda data: conditions.evaluate(data, pair), (problem,), (tangents[0],)
    )
    _, linear = jax.linearize(lambda at: conditions.evaluate(problem, at), pair)
    step = jax.lax.custom_linear_solve(
        lambda d: linear(d)[0],
        forced,
        lambda operator, rhs: conditions.solve(operator, rhs, transposed=False),
        lambda operator, rhs: conditions.solve(operator, rhs, transposed=True),
    )
    return point, trees.subtract(direct, linear(step)[1])


@jax.custom_jvp
def _value(problem: Problem, point: Point, scales: Scales, outcome: Outcome) -> Array:
    return problem.objective(point.x)


@_value.defjvp
def _value_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """The envelope theorem: only the data move in the Lagrangian."""
    problem, point, scales, outcome = primals

    def lagrangian(data: Problem) -> Array:
        violation = trees.subtract(data.system.matvec(point.x), data.b)
        return data.objective(point.x) + trees.dot(point.y, violation)

    # As the cones deform, so does the slack's share of the same w.
    conditions = _Conditions(problem, scales, outcome)
    pair = conditions.pair(point)

    def whole(data: Problem) -> Array:
        return lagrangian(data) + trees.dot(point.y, conditions.evaluate(data, pair)[1].s)

    return _value(*primals), jax.jvp(whole, (problem,), (tangents[0],))[1]


def attach(problem: Problem, scales: Scales, outcome: Outcome) -> tuple[Point, Array]:
    """The outcome's point and objective as functions of the problem; zero with no answer."""
    answered = has_answer(outcome.status)
    metric = trees.where(answered, outcome.metric, problem.metric(scales.rows))
    outcome = outcome._replace(point=trees.keep(answered, outcome.point), metric=metric)
    point = _solution(problem, scales, outcome)
    return trees.keep(answered, (point, _value(problem, point, scales, outcome)))


def residual(problem: Problem, scales: Scales, outcome: Outcome, cotangent: Tree) -> Array:
    """The relative residual of the linear solve behind the gradient of `cotangent · x`."""
    problem, outcome = jax.lax.stop_gradient((problem, outcome))
    conditions = _Conditions(problem, scales, outcome)
    _, pull = jax.vjp(lambda at: conditions.evaluate(problem, at)[0], conditions.pair(outcome.point))
    rhs = trees.multiply(scales.columns, cotangent), trees.zeros_like(problem.b)
    step = conditions.solve(lambda d: pull(d)[0], rhs, transposed=True)
    left = trees.norm(trees.subtract(pull(step)[0], rhs))
    return jnp.where(conditions.answered, left / trees.norm(rhs), jnp.nan)
