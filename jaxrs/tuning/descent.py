"""Gradient steps from one position, by the tuner's own method or by any optax optimiser."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.runtime.stepping import Stepping
from jaxrs.tuning.validation import Position, Trial
from jaxrs_kernels import trees

Visit = Callable[[Position], Trial]

_RESOLUTION = 1e-2  # a smaller step in a logarithm is not taken
_NEGLIGIBLE = 1e-6  # an entry of the gradient this far below its largest is taken for zero
_GROWTH = 1.5  # of a step, until a minimum is bracketed


class Bracketing(NamedTuple):
    """Steps against the gradient's sign, which grow until it turns and halve from then on.

    The size of the gradient is no guide here: it has the loss's units, and jumps at kinks. On a
    line, a point that is worse than the best so far has a minimum between the two, whatever its own
    slope says, so the next step goes back towards the best. So does one from a point that failed.
    """

    steps: Stepping
    first: float  # step
    flat: Any  # a change in the loss that the solves cannot resolve

    def init(self, origin: Position) -> Any:
        blank = jax.tree.map(lambda v: np.zeros(np.shape(v)), origin)
        states = {name: (v, v + self.first, v > 0) for name, v in blank.items()}
        return (np.array(np.inf), origin), states

    def step(self, state: Any, trial: Trial) -> tuple[Any, Position]:
        xp, ((least, best), before) = self.steps.xp, state
        worse = (trial.loss > least + self.flat) & ((len(best) == 1) | xp.isinf(trial.loss))
        after, moved = {}, {}
        for name, slope in trial.slope.items():
            last, size, bracketed = before[name]
            seen = xp.abs(slope) > xp.maximum(self.flat, _NEGLIGIBLE * xp.max(xp.abs(slope)))
            sign = xp.sign(xp.where(worse, trial.position[name] - best[name], slope * seen))
            bracketed = bracketed | (sign * last < 0)
            size = size * xp.where(bracketed, 0.5, xp.where(last != 0, _GROWTH, 1.0))
            moved[name] = trial.position[name] - sign * size * (size >= _RESOLUTION)
            after[name] = sign, size, bracketed
        best = self.steps.where(trial.loss < least, (trial.loss, trial.position), (least, best))
        return (best, after), moved


class Optax:
    """An optax optimiser. One with a line search is given the loss as a function to call."""

    def __init__(self, optimizer: Any, steps: Stepping, visit: Visit):
        import optax  # here, so that importing the solver stays quick

        self.optimizer = optax.with_extra_args_support(optimizer)
        self.steps = steps
        self.visit = visit

    def init(self, origin: Position) -> Any:
        return self.optimizer.init(jax.tree.map(jnp.asarray, origin))

    def step(self, state: Any, trial: Trial) -> tuple[Any, Position]:
        def visit(at: Position) -> Trial:
            with jax.disable_jit(False):
                return self.visit(jax.tree.map(self.steps.xp.asarray, at))

        @jax.custom_jvp
        def value(at: Position) -> Any:
            return jnp.asarray(visit(at).loss)

        @value.defjvp
        def along(primals: tuple[Position], tangents: tuple[Position]) -> tuple[Any, Any]:
            _, loss, slope = visit(*primals)
            return jnp.asarray(loss), trees.dot(slope, tangents[0])

        at, loss, slope = jax.tree.map(jnp.asarray, trial)
        # With jit off, a line search's loops run in Python, and its solves are plain calls.
        with jax.disable_jit(self.steps.plain):
            updates, state = self.optimizer.update(
                slope, state, at, value=loss, grad=slope, value_fn=value
            )
        return state, trees.add(trial.position, jax.tree.map(self.steps.xp.asarray, updates))


def descend(
    visit: Visit, origin: Position, optimiser: Bracketing | Optax, count: int, steps: Stepping
) -> Trial:
    """The origin and so many steps from it, stacked. A step that goes nowhere repeats its trial."""
    xp = steps.xp

    def advance(carry: tuple[Any, Position, Trial], last: Any) -> tuple[Any, Trial]:
        state, position, before = carry
        parts = zip(*map(jax.tree.leaves, (position, before.position)), strict=True)
        moved = xp.any(xp.stack([xp.any(new != old) for new, old in parts]))
        trial = steps.when(moved, lambda: visit(position), before)
        state, position = steps.when(~last, lambda: optimiser.step(state, trial), (state, position))
        return (state, position, trial), trial

    unknown = jax.tree.map(lambda v: np.full(np.shape(v), np.nan), origin)
    carry = optimiser.init(origin), origin, Trial(unknown, np.array(np.inf), unknown)
    return steps.scan(advance, carry, np.arange(count + 1) == count)[1]
