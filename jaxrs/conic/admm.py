"""ADMM with a metric for each cone, which adapts to the iterates.

In the metric `D`, with `w = ŷ - ŝ`, one step is

    x -= (P + shift + ÂᵀÂ)⁻¹ (Px + c + Âᵀ(ŷ + ŝ - b̂ + Âx))
    w -= 1.5 (b̂ - Âx - ŝ)
    ŷ = Π*(w);   ŝ = ŷ - w

Solving for the correction, not for `x`, refines the linear solve at no cost. Between blocks of
steps, each cone's metric stiffens along its multiplier and softens along its slack.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrs.conic.method import Method, Progress, Start
from jaxrs.conic.problem import Point, Problem, Scales, View
from jaxrs.conic.scalings import Rows, Scalings
from jaxrs_kernels import blocks, loops, trees
from jaxrs_kernels.trees import Tree

_RELAXATION = 1.5
_SHIFT = 1e-10
# Slacks and multipliers below this many mean residuals leave the metric alone.
_THRESHOLD = 3.0
_MOST_GAIN = 5.0
# A whole metric is too confident about a problem that has changed.
_WARM_POWER = 0.55
# After this many blocks without progress, and as many more each time, the metric is pulled halfway
# back to its start.
_PATIENCE = 8
_LEAST_RANGE = 10.0


class State(NamedTuple):
    point: Point
    guesses: Any
    metric: Scalings
    threshold: Array
    power: Array  # for the metric, at its next update
    metric_range: Array  # how far the metric may be from the middle of its range
    restarts: Array
    waited: Array


class _Step(NamedTuple):
    x: Tree
    w: Rows
    y: Rows
    slack: Rows  # b̂ - Âx
    guesses: Any
    early: Array  # the residual's norm near the start of the block
    latest: Array


def _split(now: _Step) -> _Step:
    """With a three-row cone's multiplier as three arrays, which one kernel of a GPU can project."""
    parts: Any = tuple(jnp.split(v, 3 if len(v) == 3 else 1) for v in now.y)
    return now._replace(y=parts)


def _stacked(now: _Step) -> _Step:
    """Behind a barrier, or each kernel that reads it would end in a concatenation and fuse no further."""
    return now._replace(y=jax.lax.optimization_barrier(tuple(map(jnp.concatenate, now.y))))


class ADMM(Method):
    name = "ADMM"
    steps_per_check = 12
    default_max_iter = 10_000

    def init(self, problem: Problem, scales: Scales, start: Start | None) -> State:
        point, metric = start or Start(problem.origin(), problem.metric(scales.rows))
        one, zero = jnp.ones_like(scales.unit), jnp.zeros((), jnp.int32)
        settings = jnp.inf * one, _WARM_POWER * one, problem.system.metric_range * one
        return State(point, problem.first_guesses(), metric, *settings, zero, zero)

    def advance(
        self, problem: Problem, scales: Scales, state: State, steps: Array, stalled: Array
    ) -> tuple[State, Progress]:
        view = View(problem, _adapted(problem, scales, state))
        shift = jax.tree.map(lambda column: _SHIFT / column**2, scales.columns)
        solve = problem.system.factor(view.metric, shift)

        def step(i: Array, now: _Step, exact: Array | bool, active: Array | float = 1.0) -> _Step:
            rows = trees.subtract(trees.subtract(trees.scale(2.0, now.y), now.w), now.slack)
            correction = trees.scale(active, solve(view.gradient(now.x, blocks.each_once(rows))))
            # Updated, not recomputed: a stiff metric would magnify fresh rounding into `y`.
            slack = trees.add(now.slack, view.matvec(correction))

            def residual() -> Rows:
                return trees.subtract(slack, trees.subtract(now.y, now.w))

            measured = (i == 1) | (i == steps - 1)
            size = loops.when(measured, lambda: trees.norm(residual()), now.latest)
            w = trees.add(now.w, residual(), -_RELAXATION * active)
            y, guesses = view.project(w, now.guesses, exact)
            early = jnp.where(i <= 1, size, now.early)
            return _Step(trees.subtract(now.x, correction), w, y, slack, guesses, early, size)

        def on_cpu(first: _Step) -> _Step:
            """One Newton step tracks a projection well enough, until the point is to be judged."""
            return loops.fori_loop(0, steps, lambda i, now: step(i, now, i == steps - 1), first)

        def on_accelerator(first: _Step) -> _Step:
            """With no branch, and a fixed count: steps beyond `max_iter` stand still."""

            def masked(i: Array, now: _Step) -> _Step:
                return _split(step(i, _stacked(now), False, i < steps))

            last = _stacked(loops.fori_loop(0, self.steps_per_check, masked, _split(first)))
            y, guesses = view.project(last.w, last.guesses, exact=True)
            return last._replace(y=y, guesses=guesses)

        (s, y), x = view.scale(state.point), state.point.x
        norms = scales.unit, scales.unit
        first = _Step(x, trees.subtract(y, s), y, view.slack(x), state.guesses, *norms)
        first = trees.batched_with(stalled > 0, first)
        last = loops.by_platform(first, cpu=on_cpu, accelerator=on_accelerator)

        # In exact arithmetic the residual cannot grow within a block. If it did, the block is
        # thrown away, the metric is eased back, and its range narrows.
        diverged = ~(last.latest <= 3 * last.early + 1e-10 * scales.unit)
        point = trees.where(diverged, state.point, view.unscale(last.x, last.w, last.y))
        count = sum(cone.count(b) for cone, b in zip(problem.cones, problem.b, strict=True))
        mean_residual = last.latest / max(count, 1) ** 0.5
        threshold = _THRESHOLD * jnp.maximum(mean_residual, 1e-14 * scales.unit)
        waited = jnp.minimum(stalled, state.waited + 1)
        restart = waited >= _PATIENCE * (state.restarts + 1)
        following = State(
            point,
            trees.where(diverged, state.guesses, last.guesses),
            view.metric,
            jnp.where(diverged, jnp.inf, threshold),
            jnp.where(restart, 0.5, jnp.where(diverged, 0.9, jnp.ones_like(state.power))),
            jnp.where(
                diverged, jnp.maximum(state.metric_range / 2, _LEAST_RANGE), state.metric_range
            ),
            state.restarts + restart,
            jnp.where(restart, 0, waited),
        )

        # Without a solution the metric runs to its bounds, and the iterates grow so fast that they
        # are mostly their own certificate. Their change is a sharper one, for one more projection.
        drifting = (stalled > 2) & (stalled % 2 == 1) & ~diverged

        def drift() -> Point:
            x, w = trees.subtract((last.x, last.w), (first.x, first.w))
            return view.ray(x, w, last.guesses)

        # A diverged block reports the origin, since a warm start may lie outside the cones.
        overflowed = ~jnp.isfinite(last.latest) & (state.metric_range <= _LEAST_RANGE)
        shown = trees.keep(~diverged, point, jnp.where(overflowed, jnp.nan, 0.0))
        return following, Progress(shown, drift, drifting, view.metric)


def _middle(problem: Problem, scales: Scales, point: Point) -> Array | float:
    """The middle of the metric's range, relative to its start.

    Near the edge of feasibility the multipliers outgrow the slacks, and the metric would stall at a
    fixed ceiling. The linear system minds only its spread, so the whole range rises by the factor that balances them.
    """
    if problem.system.metric_rise == 1:
        return 1.0
    multipliers = trees.norm(jax.tree.map(jnp.divide, point.y, scales.rows))
    slacks = trees.norm(trees.multiply(point.s, scales.rows))
    balance = jnp.sqrt(multipliers / blocks.positive_or(slacks, jnp.inf))
    return jnp.clip(balance, 1.0, problem.system.metric_rise)


def _adapted(problem: Problem, scales: Scales, state: State) -> Scalings:
    middle = _middle(problem, scales, state.point)

    def gain(size: Array) -> Array:
        factor = jnp.sqrt(jnp.sqrt(1 + (size / state.threshold) ** 2))
        return jnp.minimum(factor, _MOST_GAIN)

    def reshape(values: Array) -> Array:
        raised = loops.when(state.power != 1, lambda: values**state.power, values)
        return jnp.clip(raised, middle / state.metric_range, middle * state.metric_range)

    s, y = View(problem, state.metric).scale(state.point)
    parts = zip(problem.cones, state.metric, scales.rows, s, y, strict=True)
    return tuple(cone.adapt(D, start, s, y, gain, reshape) for cone, D, start, s, y in parts)
