"""Where does an iteration's time go, and how near is each part to what the hardware allows?

A part's bound is the larger of its memory traffic over the streaming bandwidth, and its arithmetic
over the rate of a matrix product. Both rates are measured here, and XLA counts the work.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

from bench import common
from jaxrs.cli import market
from jaxrs.conic.admm import ADMM
from jaxrs.conic.problem import View
from jaxrs.satisficing import question
from jaxrs.satisficing.rules import stages
from jaxrs.satisficing.rules.guarantee import Guarantee
from jaxrs_kernels import trees

_REPEATS = 200


def per_call(step: Callable[[Any], Any], start: Any) -> float:
    """Seconds for one step of a compiled loop, which hides the cost of dispatch."""
    loop = jax.jit(lambda v: jax.lax.fori_loop(0, _REPEATS, lambda _, v: step(v), v))
    return common.timed(lambda: loop(start), 4)[1] / _REPEATS


def main(data: Path | None) -> None:
    stream, square = jnp.ones(250_000), jnp.eye(256)
    bandwidth = 2 * stream.nbytes / per_call(lambda v: 0.5 * v + 1, stream)
    rate = 2 * 256**3 / per_call(lambda m: m @ m, square)
    print(f"streaming {bandwidth / 1e9:.0f} GB/s, arithmetic {rate / 1e9:.0f} GFLOP/s")

    model, method = common.model_of(market.draw(100, 0), 4.0, 3.0, -0.8, 0.5), ADMM()
    situation = model.situation(asked := question.satisfice(jnp.asarray(-0.07)))
    problem, scales, *_ = posed = stages.reformulate(model, asked)
    criteria, every = Guarantee(situation, posed), method.steps_per_check
    block = jax.jit(
        lambda state: method.advance(problem, scales, state, jnp.asarray(every), jnp.asarray(0))[0]
    )
    state = block(block(block(method.init(problem, scales, None))))
    view, shift = View(problem, state.metric), trees.scale(1e-10, scales.columns)
    solve, (s, y), x = (
        problem.system.factor(view.metric, shift),
        view.scale(state.point),
        state.point.x,
    )
    w = trees.subtract(y, s)
    parts = {
        "projection": (lambda v: view.project(v, state.hints, jnp.asarray(False))[0], w, 1),
        "products with A and Aᵀ": (lambda v: view.rmatvec(view.matvec(v)), x, 1),
        "linear solve": (solve, x, 1),
        "factorisation": (lambda m: problem.system.factor(m, shift)(x), state.metric, every),
        "exact projection": (lambda v: view.project(v, state.hints, True)[0], w, every),
        "stopping tests": (lambda p: criteria.errors(problem, p, 1e-6), state.point, every),
    }
    for name, (function, argument, period) in parts.items():

        def step(carry: Any, function: Any = function) -> Any:
            # The input must change, or the compiler would take the work out of the loop.
            moved = trees.scale(1 + 1e-15, carry[0])
            return moved, function(moved)

        work = jax.jit(function).lower(argument).compile().cost_analysis()
        bound = max(work["bytes accessed"] / bandwidth, work["flops"] / rate)
        seconds = per_call(step, (argument, jax.jit(function)(argument)))
        print(
            f"{name:24} {1e6 * seconds / period:6.0f} µs an iteration, bound {1e6 * bound / period:5.0f}"
        )
    print(
        f"{'a block, without tests':24} {1e6 * common.timed(lambda: block(state), 20)[1] / every:6.0f} µs an iteration"
    )
