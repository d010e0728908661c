"""Gradient steps from one position, by the tuner's own rule or by any optax optimiser."""

import contextlib
from typing import Any

import jax
import numpy as np

from jaxrs.tuning.folds import Position
from jaxrs.tuning.search import Search

_RESOLUTION = 1e-2  # a smaller step in a logarithm is not taken
_FLAT = 1e-6  # an entry of the gradient this far below its largest is taken for zero


class _NoSlopeError(Exception):
    """A fold failed."""


class _Objective:
    """The loss and its gradient within the limits. A position is solved only once in a row."""

    def __init__(self, search: Search, limits: dict[str, Any], number: int):
        self.search, self.limits, self.number = search, limits, number
        self.position: Position = {}
        self.loss, self.known = np.inf, None

    def move(self, position: Position) -> None:
        position = {
            name: np.clip(np.asarray(v), *self.limits[name]) for name, v in position.items()
        }
        if not all(np.isfinite(v).all() for v in position.values()):
            raise _NoSlopeError
        if not self.position or any(
            np.any(v != self.position[name]) for name, v in position.items()
        ):
            self.position, self.known = position, None
            self.loss = self.search.visit(position, self.number)

    def slope(self) -> Position:
        if self.known is None and np.isfinite(self.loss):
            self.known = self.search.slope()  # type: ignore[assignment]
        if self.known is None:
            raise _NoSlopeError
        return self.known


class BracketingSteps:
    """Steps against the gradient's sign, which grow until it turns and halve from then on.

    The size of the gradient is no guide here: it has the loss's units, and jumps at kinks. On a
    line, a point that is worse than the best so far has a minimum between the two, whatever its own
    slope says, so the next step goes back towards the best.
    """

    def __init__(self, first: float):
        self.first = first
        self.state: dict[str, Any] = {}
        self.best: tuple[float, Position] = np.inf, {}

    def _uphill(self, objective: _Objective) -> Position:
        loss, best = self.best
        if objective.loss > loss and best.keys() == {"margin"}:
            return {"margin": objective.position["margin"] - best["margin"]}
        self.best = objective.loss, objective.position
        return objective.slope()

    def step(self, objective: _Objective) -> Position:
        moved = {}
        for name, slope in self._uphill(objective).items():
            before, size, bracketed = self.state.get(name, (0.0, self.first, False))
            sign = np.sign(slope) * (np.abs(slope) > _FLAT * np.max(np.abs(slope)))
            bracketed = bracketed | (sign * before < 0)
            size = size * np.where(bracketed, 0.5, np.where(before != 0, 1.5, 1.0))
            moved[name] = objective.position[name] - sign * size * (size >= _RESOLUTION)
            self.state[name] = sign, size, bracketed
        return moved


class OptaxSteps:
    """An optax optimiser. One with a line search is given the loss as a function to call."""

    def __init__(self, optimizer: Any):
        import optax  # here, so that importing the solver stays quick

        self.optimizer, self.state = optax.with_extra_args_support(optimizer), None

    def step(self, objective: _Objective) -> Position:
        position, loss, slope = objective.position, objective.loss, objective.slope()

        @jax.custom_jvp
        def value(at: Position) -> Any:
            with jax.disable_jit(False):
                objective.move(at)
            return jax.numpy.asarray(objective.loss)

        @value.defjvp
        def along(primals: tuple[Position], tangents: tuple[Position]) -> tuple[Any, Any]:
            found = value(*primals)
            with jax.disable_jit(False):
                slopes = objective.slope()
            return found, sum(jax.numpy.sum(slopes[name] * t) for name, t in tangents[0].items())

        at, slope = jax.tree.map(jax.numpy.asarray, (position, slope))
        state = self.optimizer.init(at) if self.state is None else self.state
        # With jit off, a line search's loops run in Python, and `value` sees concrete numbers.
        with jax.disable_jit():
            updates, self.state = self.optimizer.update(
                slope, state, at, value=jax.numpy.asarray(loss), grad=slope, value_fn=value
            )
        return {name: v + np.asarray(updates[name]) for name, v in position.items()}


def descend(
    search: Search,
    origin: Position,
    rule: BracketingSteps | OptaxSteps,
    steps: int,
    limits: dict[str, Any],
) -> None:
    """Take up to `steps` steps. The descent ends early where a fold fails."""
    objective = _Objective(search, limits, search.trials[-1].descent + 1)
    with contextlib.suppress(_NoSlopeError):
        objective.move(origin)
        for _ in range(steps):
            objective.move(rule.step(objective))
