"""Restarted, reflected Halpern PDHG. It needs only products with `A`, `Aᵀ` and `P`.

In a fixed diagonal scaling, with primal weight `ω`, the map `T` is

    x⁺ = x - τ (Px + c + Âᵀy),      y⁺ = Π*(y - σ (b̂ - Â(2x⁺ - x))),

with `σ = ω / ‖Â‖` and `1/τ = ω ‖Â‖ + ‖P‖`. That step makes `T` a resolvent even with `P`, so its
reflection `2T - I` is non-expansive, and Halpern's iteration averages it with the last restart.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrs.conic.cones.smoothed import with_step
from jaxrs.conic.method import Method, Progress, Start
from jaxrs.conic.problem import Pair, Point, Problem, Scales, View
from jaxrs.conic.scalings import Rows
from jaxrs.runtime.records import replace
from jaxrs_kernels import krylov, loops, trees
from jaxrs_kernels.trees import Tree

_SAFETY = 0.998
_SUFFICIENT, _ARTIFICIAL = 0.2, 0.36
_WEIGHT_RANGE = 1e6
_WEIGHT_GAIN = 0.8  # how far the weight follows the ratio of the moves
_PROBES = 32


class Geometry(NamedTuple):
    rows: Rows
    columns: Tree
    norm: Array  # of the scaled A
    curvature: Array  # the norm of the scaled P


class State(NamedTuple):
    geometry: Geometry
    pair: Pair  # x in the scaled columns, and ŷ
    anchor: Pair
    guesses: Any
    weight: Array
    age: Array  # steps since the restart
    total: Array
    first_error: Array


def _geometry(problem: Problem, scales: Scales) -> Geometry:
    """Rescale by row and column norms, after Pock and Chambolle.

    Random probes estimate the norms, so that the step works on any operator.
    """
    system = problem.system

    def probe(key: Array) -> Pair:
        x, y = jax.tree.map(jnp.sign, trees.random_like((problem.c, problem.b), key))
        x = trees.multiply(scales.columns, x)
        pulled = system.rmatvec(trees.multiply(scales.rows, y), x)
        pulled = trees.multiply(scales.columns, trees.add(pulled, system.quadratic(x)))
        return jax.tree.map(jnp.square, (pulled, trees.multiply(scales.rows, system.matvec(x))))

    def rescale(scale: Array, square: Array) -> Array:
        return scale * jnp.where(square > 0, square / _PROBES, 1.0) ** -0.4

    (across, along), _ = loops.scan(
        lambda total, key: (trees.add(total, probe(key)), None),
        trees.zeros_like((problem.c, problem.b)),
        jax.random.split(jax.random.key(0), _PROBES),
    )
    along = tuple(cone.uniform(v) for cone, v in zip(problem.cones, along, strict=True))
    rows = jax.tree.map(rescale, scales.rows, along)
    columns = jax.tree.map(rescale, scales.columns, across)

    def normal(x: Tree) -> Tree:
        image = trees.multiply(rows, system.matvec(trees.multiply(columns, x)))
        return trees.multiply(columns, system.rmatvec(trees.multiply(rows, image), x))

    def quadratic(x: Tree) -> Tree:
        return trees.multiply(columns, system.quadratic(trees.multiply(columns, x)))

    norm = jnp.sqrt(jnp.maximum(krylov.largest_eigenvalue(normal, problem.c)[1], 1e-12))
    return Geometry(rows, columns, norm, krylov.largest_eigenvalue(quadratic, problem.c)[1])


class PDHG(Method):
    name = "PDHG"
    steps_per_check = 50
    default_max_iter = 200_000

    def init(self, problem: Problem, scales: Scales, start: Start | None) -> State:
        geometry = _geometry(problem, scales)
        point = start.point if start else problem.origin()
        pair = jax.tree.map(jnp.divide, (point.x, point.y), (geometry.columns, geometry.rows))
        one = jnp.ones_like(scales.unit)
        return State(geometry, pair, pair, problem.first_guesses(), one, 0 * one, 0 * one, one)

    def advance(
        self, problem: Problem, scales: Scales, state: State, steps: Array, stalled: Array
    ) -> tuple[State, Progress]:
        rows, columns, norm, curvature = state.geometry
        system = problem.system
        sigma = _SAFETY * state.weight / norm
        tau = _SAFETY / (state.weight * norm + curvature)
        # The scaling is uniform in each cone, so projections are Euclidean.
        stepped = replace(problem, cones=tuple(with_step(cone, sigma) for cone in problem.cones))
        plain = View(stepped, problem.metric(jax.tree.map(jnp.ones_like, rows)))

        def resolvent(pair: Pair, guesses: Any) -> tuple[Pair, Rows, Any]:
            x, y = pair
            at = trees.multiply(columns, x)
            gradient = trees.add(system.rmatvec(trees.multiply(rows, y), x), problem.c)
            gradient = trees.multiply(columns, trees.add(gradient, system.quadratic(at)))
            ahead = trees.multiply(columns, trees.add(x, gradient, -2 * tau))
            slack = trees.multiply(rows, trees.subtract(problem.b, system.matvec(ahead)))
            w = trees.add(y, slack, -sigma)
            y, guesses = plain.project(w, guesses, exact=True)
            return (trees.add(x, gradient, -tau), y), w, guesses

        def halpern(pair: Pair, image: Pair, age: Array) -> Pair:
            share = (age + 1) / (age + 2)
            return jax.tree.map(
                lambda z, t, a: share * (2 * t - z) + (1 - share) * a, pair, image, state.anchor
            )

        def step(i: Array, carry: tuple[Pair, Any]) -> tuple[Pair, Any]:
            image, _, guesses = resolvent(*carry)
            return halpern(carry[0], image, state.age + i), guesses

        def masked(i: Array, carry: tuple[Pair, Any]) -> tuple[Pair, Any]:
            return trees.where(i < steps - 1, step(i, carry), carry)

        pair, guesses = loops.by_platform(
            (state.pair, state.guesses),
            cpu=lambda carry: loops.fori_loop(0, steps - 1, step, carry),
            accelerator=lambda carry: loops.fori_loop(0, self.steps_per_check - 1, masked, carry),
        )
        image, w, guesses = resolvent(pair, guesses)
        age, total = state.age + steps, state.total + steps

        dx, dy = trees.subtract(image, pair)
        d_rows = trees.multiply(rows, system.matvec(trees.multiply(columns, dx)))
        error = trees.dot(dx, dx) / tau + trees.dot(dy, dy) / sigma - 2 * trees.dot(dy, d_rows)
        error = jnp.sqrt(jnp.abs(error))
        first = jnp.where(state.age == 0, error, state.first_error)
        restart = (error <= _SUFFICIENT * first) | (age >= _ARTIFICIAL * total)

        moved = trees.subtract(image, state.anchor)
        primal, dual = trees.norm(moved[0]), trees.norm(moved[1])
        change = jnp.where((primal > 0) & (dual > 0), dual / primal / state.weight, 1.0)
        weight = state.weight * change**_WEIGHT_GAIN
        # Once the curvature limits the primal step, a lower weight only shortens the dual one.
        least = jnp.clip(0.1 * curvature / norm, 1 / _WEIGHT_RANGE, 1.0)
        weight = jnp.clip(weight, least, _WEIGHT_RANGE)

        def unscale(x: Tree, s: Rows, y: Rows) -> Point:
            s = jax.tree.map(jnp.divide, s, rows)
            return Point(trees.multiply(columns, x), s, trees.multiply(rows, y))

        point = unscale(image[0], trees.scale(1 / sigma, trees.subtract(image[1], w)), image[1])

        def drift() -> Point:
            """Without a solution the iterates drift along a certificate; project it onto the cones."""
            x, y = trees.multiply((columns, rows), moved)
            return plain.ray(x, y, guesses)

        state = State(
            state.geometry,
            trees.where(restart, image, halpern(pair, image, age - 1)),
            trees.where(restart, image, state.anchor),
            guesses,
            jnp.where(restart, weight, state.weight),
            jnp.where(restart, 0, age),
            total,
            first,
        )
        return state, Progress(point, drift, jnp.asarray(True), problem.metric(scales.rows))
