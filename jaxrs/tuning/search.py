"""The validation loss as a function of the tuned logarithms, with its implicit gradient."""

from typing import Any, NamedTuple

import numpy as np

from jaxrs import workers
from jaxrs.conic import options
from jaxrs.conic.options import Options
from jaxrs.conic.status import Status
from jaxrs.records import replace
from jaxrs.satisficing import question, sensitivity, solving, stages
from jaxrs.satisficing.model import Model
from jaxrs.satisficing.question import Question
from jaxrs.satisficing.stages import Answer
from jaxrs.tuning.folds import Fold, Metric, Position, at_position, score

# Every step is judged by its loss, so a gradient right to a few digits serves, at far less cost:
# a descent's solves aim at this share of the tolerance, and its linear solves at this residual.
_AIM, _SLOPE_TOLERANCE = 0.1, 1e-4
_DIFFERENCE = 0.02  # in a logarithm: wide enough that the solves' own errors do not show


class Trial(NamedTuple):
    position: Position
    loss: float
    descent: int  # 0 for the sweep


class _Solved(NamedTuple):
    answer: Answer
    loss: float
    slope: np.ndarray  # of that loss, in x


class Search:
    """Evaluates positions, each started from the last, and remembers them."""

    def __init__(
        self, folds: list[Fold], z0: list[float], chosen: Options, metric: Metric | None, shown: Any
    ):
        self.folds, self.z0, self.chosen, self.metric, self.shown = folds, z0, chosen, metric, shown
        self.trials: list[Trial] = []
        self.latest: list[_Solved] = []
        self.best: tuple[Trial, list[Answer]] | None = None

    def _posed(self, fold: int, position: Position) -> tuple[Model, Question]:
        z0 = np.array(self.z0[fold])
        asked = question.satisfice(np.array(z0 + np.exp(position["margin"])), z0)
        return at_position(self.folds[fold].training, position), asked

    def _solve(self, fold: int, position: Position, chosen: Options) -> _Solved:
        posed = self._posed(fold, position)
        start = self.latest[fold].answer.start if self.latest else solving.cold(*posed)
        answer = stages.run(*posed, start, chosen)
        return _Solved(answer, *score(self.metric, self.folds[fold], answer.x))

    def visit(self, position: Position, descent: int) -> float:
        """The loss at a position; infinite if a fold fails."""
        chosen = replace(self.chosen, aim=np.array(_AIM if descent else 1.0))
        folds = range(len(self.folds))
        self.latest = list(workers.each(lambda i: self._solve(i, position, chosen), folds))
        loss = sum(solved.loss for solved in self.latest)
        failed = any(int(solved.answer.status) != Status.SOLVED for solved in self.latest)
        trial = Trial(position, np.inf if failed or not np.isfinite(loss) else loss, descent)
        self.trials.append(trial)
        if self.best is None or trial.loss < self.best[0].loss:
            self.best = trial, [solved.answer for solved in self.latest]
        self.shown.set_postfix(loss=f"{self.best[0].loss:.6g}", refresh=False)
        self.shown.update()
        return trial.loss

    def _differences(self, fold: int, position: Position) -> Position | None:
        """A fold's central differences in each scalar. Scales are too many, and get no slope."""
        slopes, chosen = {}, replace(self.chosen, aim=np.array(_AIM))
        for name, value in position.items():
            slopes[name] = np.zeros_like(value)
            for step in (-_DIFFERENCE, _DIFFERENCE) if np.ndim(value) == 0 else ():
                beside = self._solve(fold, position | {name: value + step}, chosen)
                if int(beside.answer.status) != Status.SOLVED:
                    return None
                slopes[name] += beside.loss / (2 * step)
        return slopes

    def slope(self) -> Position | None:
        """The gradient at the latest position, or `None` if a solve that it needs fails.

        A fold whose derivative is not trusted is refined. If it still is not, it gives differences.
        """
        position = self.trials[-1].position

        def pulled(fold: int, solved: _Solved) -> Position | None:
            model, asked = self._posed(fold, position)
            tolerance: Any = np.array(_SLOPE_TOLERANCE)
            outcome = solved.answer.outcome._replace(tolerance=tolerance)
            penalty, tau, check = sensitivity.pull_back(model, asked, outcome, solved.slope)
            if not check.trusted:
                return None
            slopes = {"margin": float(tau) * np.exp(position["margin"])}
            for name in position.keys() - slopes.keys():
                slopes[name] = np.asarray(getattr(penalty, name)) * getattr(model.penalty, name)
            return slopes

        def of_fold(fold: int) -> Position | None:
            refined = options.refining(self.chosen)
            return (
                pulled(fold, self.latest[fold])
                or pulled(fold, self._solve(fold, position, refined))
                or self._differences(fold, position)
            )

        slopes = list(workers.each(of_fold, range(len(self.folds))))
        if None in slopes:
            return None
        return {name: np.sum([slope[name] for slope in slopes], axis=0) for name in position}
