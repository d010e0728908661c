"""The validation loss as a function of the tuned logarithms, with its implicit gradient."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.runtime.compiled import stored
from jaxrs.runtime.records import replace
from jaxrs.runtime.status import is_solved
from jaxrs.runtime.stepping import Stepping
from jaxrs.satisficing import solving
from jaxrs.satisficing.model import Model
from jaxrs.satisficing.solving import Decision
from jaxrs.tuning.folds import Folds

Metric = Callable[[Array, Array], Array]
# Logarithms of the "margin", which is τ - Z0 or the radius, and where they are tuned, of "gamma" and of
# each "scale".
Position = dict[str, Any]


class Trial(NamedTuple):
    position: Position
    loss: Any  # infinite if a fold failed
    slope: Position


def _scored(held_out: Model, x: Array, metric: Metric | None = None) -> tuple[Array, Array]:
    """The mean score and its gradient. It is weighted, if there is one score for each sample."""

    def mean(x: Array) -> Array:
        scores = held_out.losses(x) if metric is None else metric(x, held_out.samples)
        each = jnp.shape(scores) == held_out.samples.shape[:1]
        return jnp.asarray(held_out.weights()) @ scores if each else jnp.mean(scores)

    return jax.value_and_grad(mean)(x)


_mean_loss = stored(_scored)


class Validation:
    """The folds of a model, whose held-out rows are those of `scored`."""

    def __init__(
        self,
        model: Model,
        scored: Model,
        folds: Folds,
        metric: Metric | None,
        steps: Stepping,
        robust: bool,
        ridge: Any,
        settings: dict[str, Any],
    ):
        self.model, self.scored, self.folds, self.steps = model, scored, folds, steps
        self.robust, self.ridge, self.settings = robust, ridge, settings
        # A metric is traced anew for each tuning, so it sees what it reads now.
        self.score = _mean_loss if metric is None else jax.jit(lambda m, x: _scored(m, x, metric))

        def fit(fold: Folds) -> tuple[Any, ...]:
            found = solving.empirical(model.on_rows(*fold.training)[0], **settings)
            held_out, share = scored.on_rows(*fold.held_out)
            return found.value, found.status, share, self.score(held_out, found.x)[0]

        self.z0, self.statuses, shares, losses = steps.map(fit, folds)
        self.shares = shares / shares.sum()
        self.empirical_loss = self.shares @ losses

    def values(self, position: Position) -> Position:
        """The numbers that a position holds the logarithms of. A scale of zero stays zero."""
        values = {name: self.steps.xp.exp(value) for name, value in position.items()}
        if "scale" in values:
            values["scale"] = values["scale"] * (self.model.scale() > 0)
        return jax.tree.map(self.steps.xp.asarray, values)

    def decide(self, model: Model, z0: Any, values: Position) -> Decision:
        """A cold solve."""
        fields = {name: value for name, value in values.items() if name != "margin"}
        model, margin = replace(model, penalty=replace(model.penalty, **fields)), values["margin"]
        if self.robust:
            return solving.robust(model, margin, ridge=self.ridge, **self.settings)
        return solving.satisfice(model, z0 + margin, ridge=self.ridge, **self.settings)

    def _total(self, losses: Any, statuses: Any) -> Any:
        xp, loss = self.steps.xp, self.shares @ losses
        solved = xp.all(is_solved(statuses), axis=0) & xp.isfinite(loss)
        return xp.where(solved, loss, np.inf)

    def sweep(self, margins: Any) -> Any:
        """The loss at each margin, under the model's own penalty."""

        def of_fold(item: tuple[Folds, Any]) -> tuple[Any, Any]:
            (kept, left), z0 = item
            model, held_out = self.model.on_rows(*kept)[0], self.scored.on_rows(*left)[0]

            def at(radius: Any) -> Decision:
                return replace(self.decide(model, z0, {"margin": radius}), _start=None)

            if self.robust:
                found = self.steps.map(at, margins)
            else:
                found = solving.frontier(model, z0 + margins, ridge=self.ridge, **self.settings)
            return self.steps.map(lambda x: self.score(held_out, x)[0], found.x), found.status

        return self._total(*self.steps.map(of_fold, (self.folds, self.z0)))

    def visit(self, position: Position) -> Trial:
        xp, values = self.steps.xp, self.values(position)

        def of_fold(item: tuple[Folds, Any]) -> tuple[Any, Any, Position]:
            (training, held_out), z0 = item

            def decision(values: Position) -> tuple[Array, Array]:
                found = self.decide(self.model.on_rows(*training)[0], z0, values)
                return found.x, found.status

            x, pull, status = jax.vjp(decision, values, has_aux=True)
            loss, slope = self.score(self.scored.on_rows(*held_out)[0], x)
            return loss, status, pull(slope)[0]

        losses, statuses, slopes = self.steps.map(of_fold, (self.folds, self.z0))
        slope = {name: self.shares @ slopes[name] * values[name] for name in position}
        loss = self._total(losses, statuses)
        slope = {name: xp.where(xp.isfinite(loss + v), v, 0.0) for name, v in slope.items()}
        return Trial(position, loss, slope)
