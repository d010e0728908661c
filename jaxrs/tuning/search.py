"""Visiting targets, each started from the last, and descending from one."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrs.conic.status import Status
from jaxrs.records import replace
from jaxrs.satisficing import stages
from jaxrs.satisficing.assembly import Goal
from jaxrs.tuning.folds import Folds, Metric, Position, gradient, run, value

if TYPE_CHECKING:
    import optax

# Every step is judged by its loss, so a gradient right to a few digits serves, at far less cost.
_AIM, _SLOPE_TOLERANCE = 0.1, 1e-3
_RESOLUTION = 1e-2  # a smaller step in the logarithms ends a descent


class Trial(NamedTuple):
    position: Position
    loss: float
    descent: int


class Search:
    """Evaluates positions, and remembers them."""

    def __init__(self, folds: Folds, metric: Metric | None, shown: Any):
        self.folds, self.metric, self.shown = folds, metric, shown
        self.trials: list[Trial] = []
        self.best: tuple[Trial, stages.Decision] | None = None
        one = replace(folds.model, samples=folds.training[0])
        self.starts = jax.tree.map(
            lambda v: np.full((len(folds.z0), *v.shape), np.nan),
            stages.cold_start(Goal.SATISFICE, one, jnp.zeros(())),
        )

    def visit(self, position: Position, descent: int) -> tuple[float, Any]:
        """Solve every fold, starting from the last position visited."""
        position = {name: jnp.asarray(float(v), jnp.float64) for name, v in position.items()}
        chosen = replace(self.folds.chosen, aim=jnp.asarray(_AIM if descent else 1.0, jnp.float64))
        outcomes = run(self.folds._replace(chosen=chosen), position, self.starts)
        loss, found = value(self.metric, self.folds, position, outcomes)
        self.starts = found._start
        solved = (np.asarray(found.status) == Status.SOLVED).all() and np.isfinite(loss)
        trial = Trial(position, float(loss) if solved else np.inf, descent)
        self.trials.append(trial)
        if self.best is None or trial.loss < self.best[0].loss:
            self.best = trial, found
        self.shown.set_postfix(loss=f"{self.best[0].loss:.6g}", refresh=False)
        self.shown.update()
        return trial.loss, outcomes

    def descend(
        self,
        position: Position,
        optimizer: "optax.GradientTransformation",
        steps: int,
        limits: dict[str, Any],
        number: int,
    ) -> None:
        import optax  # here, so that importing the solver stays quick

        optimizer, state = optax.with_extra_args_support(optimizer), optimizer.init(position)
        for step in range(steps + 1):
            loss, outcomes = self.visit(position, number)
            if step == steps or not np.isfinite(loss):
                return
            position = self.trials[-1].position
            outcomes = outcomes._replace(
                tolerance=jnp.maximum(outcomes.tolerance, _SLOPE_TOLERANCE)
            )
            slope, _ = gradient(self.metric, self.folds, position, outcomes)
            updates, state = optimizer.update(slope, state, position, value=loss)
            moved: Any = optax.apply_updates(position, updates)
            moved = {name: np.clip(v, *limits[name]) for name, v in moved.items()}
            if not max(abs(moved[name] - position[name]) for name in moved) > 0:
                return
            position = moved


def bracketing_steps(first: float) -> "optax.GradientTransformation":
    """Steps against the gradient's sign, which grow until it turns and halve from then on.

    The size of the gradient is no guide here: it has the loss's units, and jumps at kinks.
    """
    import optax

    def init(position: Any) -> Any:
        return {name: (0.0, first, False) for name in position}

    def update(slope: Any, state: Any, position: Any = None) -> tuple[Any, Any]:
        updates, new = {}, {}
        for name, (before, size, bracketed) in state.items():
            sign = float(np.sign(slope[name]))
            bracketed = bracketed or sign * before < 0
            size *= 0.5 if bracketed else 1.5 if before else 1.0
            updates[name] = -sign * size * (size >= _RESOLUTION)
            new[name] = sign, size, bracketed
        return updates, new

    return optax.GradientTransformation(init, update)
