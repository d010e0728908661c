"""The validation loss as a function of the tuned logarithms, with its implicit gradient."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrs.runtime import workers
from jaxrs.runtime.records import replace
from jaxrs.runtime.status import Status
from jaxrs.satisficing import question, solving
from jaxrs.satisficing.solving import Call, Decision
from jaxrs.tuning.folds import Fold, Position, Scorer, values_at, with_fields

# Every step is judged by its loss, so a gradient right to a few digits serves, at far less cost.
_SLOPE_TOLERANCE = 3e-5
_DIFFERENCE = 0.02  # in a logarithm: wide enough that the solves' own errors do not show


class Trial(NamedTuple):
    position: Position
    loss: float
    descent: int  # 0 for the sweep


class _Solved(NamedTuple):
    decision: Decision
    loss: float
    slope: np.ndarray  # of that loss, in x


class Search:
    """Evaluates positions, each started from the last, and remembers them."""

    def __init__(self, folds: list[Fold], z0: list[float], call: Call, score: Scorer, shown: Any):
        self.folds, self.z0, self.call, self.score, self.shown = folds, z0, call, score, shown
        self.trials: list[Trial] = []
        self.latest: list[_Solved] = []
        self.best: tuple[Trial, list[Decision]] | None = None

    def _decide(self, fold: int, values: Position, probe: Any = None) -> Decision:
        """`values` are the target's margin and the penalty's fields, not their logarithms."""
        z0, model = np.array(self.z0[fold]), with_fields(self.folds[fold].training, values)
        warm = self.latest[fold].decision._start if self.latest else None
        call = self.call._replace(warm=warm, probe=probe)
        if probe is not None:
            call = call._replace(chosen=replace(call.chosen, tol=np.array(_SLOPE_TOLERANCE)))
        return solving.decide(model, question.satisfice(z0 + values["margin"], z0), call)

    def _solve(self, fold: int, position: Position) -> _Solved:
        decision = self._decide(fold, values_at(self.folds[fold].training, position))
        return _Solved(decision, *self.score(self.folds[fold], decision.x))

    def visit(self, position: Position, descent: int) -> float:
        """The loss at a position; infinite if a fold fails."""
        folds = range(len(self.folds))
        self.latest = list(workers.each(lambda i: self._solve(i, position), folds))
        loss = sum(solved.loss for solved in self.latest)
        failed = any(int(solved.decision.status) != Status.SOLVED for solved in self.latest)
        trial = Trial(position, np.inf if failed or not np.isfinite(loss) else loss, descent)
        self.trials.append(trial)
        if self.best is None or trial.loss < self.best[0].loss:
            self.best = trial, [solved.decision for solved in self.latest]
        self.shown.set_postfix(loss=f"{self.best[0].loss:.6g}", refresh=False)
        self.shown.update()
        return trial.loss

    def _differences(self, fold: int, position: Position) -> Position | None:
        """A fold's central differences in each scalar. Scales are too many, and get no slope."""
        slopes = {}
        for name, value in position.items():
            slopes[name] = np.zeros_like(value)
            for step in (-_DIFFERENCE, _DIFFERENCE) if np.ndim(value) == 0 else ():
                beside = self._solve(fold, position | {name: value + step})
                if int(beside.decision.status) != Status.SOLVED:
                    return None
                slopes[name] += beside.loss / (2 * step)
        return slopes

    def slope(self) -> Position | None:
        """The gradient at the latest position, or `None` if a solve that it needs fails.

        A fold whose derivative is not trusted gives differences.
        """
        position = self.trials[-1].position

        def of_fold(fold: int) -> Position | None:
            values, slope = values_at(self.folds[fold].training, position), self.latest[fold].slope

            def decision(values: Position) -> tuple[Any, Any]:
                found = self._decide(fold, values, slope)
                return found.x, found.derivative_trusted

            _, pull, trusted = jax.vjp(decision, values, has_aux=True)
            if not trusted:
                return self._differences(fold, position)
            return {name: np.asarray(part) * values[name] for name, part in pull(slope)[0].items()}

        slopes = list(workers.each(of_fold, range(len(self.folds))))
        if None in slopes:
            return None
        return {name: np.sum([slope[name] for slope in slopes], axis=0) for name in position}
