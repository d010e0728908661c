"""ADMM with a metric for each cone, which adapts to the iterates.

In the metric `D`, with `w = ŷ - ŝ`, one step is

    ŷ = Π*(w);   ŝ = ŷ - w
    x -= (P + shift + ÂᵀÂ)⁻¹ (Px + c + Âᵀ(ŷ + ŝ - b̂ + Âx))
    w -= 1.6 (b̂ - Âx - ŝ)

Solving for the correction, not for `x`, refines the linear solve at no cost.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrs.conic.method import Method, Progress, Start
from jaxrs.conic.problem import Point, Problem, Scales, View
from jaxrs.conic.scalings import Scalings
from jaxrs_kernels import trees

import os
KN = {}
K = lambda n, d: KN[n] if n in KN else float(os.environ.get(n, d))
_RELAXATION = K("RELAX", 1.6)
_SHIFT = K("SHIFT", 1e-10)
_THRESHOLD = K("THR", 10.0)  # slacks and multipliers below this many mean residuals leave the metric alone
_MOST_GAIN = K("GAIN", 5.0)
_MOST_CONDITION = K("COND", 1e5)
_WARM_POWER = K("WARM", 0.7)  # a whole metric is too confident about a problem that has changed
_FREE_UPDATES = K("FREE", 200)  # later ones fade as 1/k², so the changes are summable and ADMM converges
_CONDITIONS = (1e6, 1e8, 1e5)


class State(NamedTuple):
    point: Point
    hints: Any
    metric: Scalings
    threshold: Array
    power: Array
    updates: Array
    restarts: Array


class ADMM(Method):
    name = "ADMM"
    steps_per_check = int(K("STEPS", 15))
    default_max_iter = 10_000

    def init(self, problem: Problem, scales: Scales, start: Start | None) -> State:
        point, metric = start or Start(problem.origin(), problem.metric(scales.rows))
        far, power = jnp.full_like(scales.unit, jnp.inf), jnp.full_like(scales.unit, K("WARM", 0.7))
        return State(point, problem.first_hints(), metric, far, power, 0 * power, jnp.asarray(0))

    def advance(
        self, problem: Problem, scales: Scales, state: State, steps: Array, stalled: Array
    ) -> tuple[State, Progress]:
        view = View(problem, _adapted(problem, scales, state))
        shift = jax.tree.map(lambda column: K("SHIFT", 1e-10) / column**2, scales.columns)
        solve = problem.system.factor(view.metric, shift)

        def move(x: Any, w: Any, y: Any, room: Any) -> tuple[Any, Any, Any]:
            s = trees.subtract(y, w)
            back = solve(view.gradient(x, trees.subtract(trees.add(y, s), room)))
            # Updated, not recomputed: a stiff metric would magnify fresh rounding into `y`.
            x, room = trees.subtract(x, back), trees.add(room, view.matvec(back))
            return x, trees.add(w, trees.subtract(room, s), -K("RELAX", 1.6)), room

        def step(_: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            x, w, y, room, hints = carry
            x, w, room = move(x, w, y, room)
            y, hints = view.project(w, hints, exact=bool(K("EXACT", 0)))
            return x, w, y, room, hints

        s, y = view.scale(state.point)
        before = (state.point.x, trees.subtract(y, s))
        carry = (*before, y, view.room(state.point.x), state.hints)
        x, w, y, room, hints = jax.lax.fori_loop(0, steps, step, carry)

        # Without a solution the metric runs to its bounds, and the iterates grow so fast that they
        # are mostly their own certificate. Their change is a sharper one, for a second projection.
        by_change = (stalled > 2) & (stalled % 2 == 1)
        moved = trees.where(by_change, trees.subtract((x, w), before), (x, w))

        def settle(i: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            y, found = view.project(trees.where(i == 0, moved[1], w), hints, exact=True)
            return trees.where(i == 0, y, carry[0]), y, found

        ray, y, hints = jax.lax.fori_loop(0, 1 + by_change, settle, (y, y, hints))
        point, drift = view.unscale(x, w, y), view.unscale(*moved, ray)
        count = sum(cone.count(b) for cone, b in zip(problem.cones, problem.b, strict=True))
        residual = trees.norm(trees.subtract(room, trees.subtract(y, w))) / max(count, 1) ** 0.5
        residual = jnp.maximum(residual, K("FLOOR", 1e-14) * scales.unit)
        power = jnp.where(stalled % K("STALL", 20) == K("STALL", 20) - 1, K("SPOW", 0.5), 1.0)
        power = jnp.where(state.updates < _FREE_UPDATES, power, 1.0)
        state = State(point, hints, view.metric, K("THR", 10.0) * residual, power, state.updates + 1, state.restarts + (power < 1))
        return state, Progress(point, drift, by_change, view.metric)


def _adapted(problem: Problem, scales: Scales, state: State) -> Scalings:
    strength = jnp.minimum(1.0, (_FREE_UPDATES / (state.updates + 1)) ** 2)
    reach = K("RANGE", problem.system.metric_range)

    condition = jnp.asarray(_CONDITIONS)[state.restarts % len(_CONDITIONS)]

    def gain(size: Array) -> Array:
        factor = jnp.sqrt(jnp.sqrt(1 + (size / state.threshold) ** 2))
        return 1 + strength * (jnp.minimum(factor, K("GAIN", 5.0)) - 1)

    def reshape(values: Array) -> Array:
        values = jax.lax.cond(state.power == 1, lambda t: t, lambda t: t**state.power, values)
        values = jnp.clip(values, 1 / K("SOFT", 1e5), reach)
        if len(values) == 1:
            return values
        centre = jnp.sqrt(values.max(axis=0, keepdims=True) * values.min(axis=0, keepdims=True))
        return jnp.clip(values, centre / condition**0.5, centre * condition**0.5)

    s, y = View(problem, state.metric).scale(state.point)
    parts = zip(problem.cones, state.metric, scales.rows, s, y, strict=True)
    return tuple(cone.adapt(*rest, gain, reshape) for cone, *rest in parts)
