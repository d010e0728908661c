"""A data-driven decision problem."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxrs.runtime import checks, memory
from jaxrs.runtime.compiled import stored
from jaxrs.runtime.context import fixed
from jaxrs.runtime.records import Stored, replace
from jaxrs.satisficing import labels, sets
from jaxrs.satisficing.evaluations import Composite, Evaluation
from jaxrs.satisficing.labels import Labels
from jaxrs.satisficing.penalties import L2, Penalty
from jaxrs.satisficing.sets import Reals, Set
from jaxrs_kernels.precision import precise

_PAIRINGS = """These have one:
  Composite, MaxAffine or Recourse, with L1, LInf, Budgeted or Polyhedral, on a Box, Polyhedron,
    Simplex or Reals, or an intersection or product of them;
  Recourse with rule="primal", with L1, on the same supports;
  MaxAffine, with L2, on the same supports;
  Composite with a Lipschitz scalar loss, such as Huber or LogExp, with L2, on Reals;
  QuadraticForm, with SquaredL2, on a Ball or Reals."""


class _Labelling(type(Stored)):  # type: ignore[misc]
    """Keeps the labels beside a new model's fields, where equinox would refuse them."""

    def __call__(cls, evaluation: Any, samples: Any, *others: Any, **keywords: Any) -> Any:
        model = super().__call__(evaluation, samples, *others, **keywords)
        model.__dict__["_labels"] = labels.of(samples)
        return model


class Model(Stored, metaclass=_Labelling):
    """An evaluation `g(x, z)`, samples of `z`, and how far from them to look.

    Args:
        evaluation: A `Composite`, `MaxAffine`, `QuadraticForm` or `Recourse`.
        samples: One row for each sample. A pandas table's labels are kept, and later tables are
            matched to them.
        decisions: The set of `x`, or a list of sets to intersect. `None` means no decision.
        support: Where `z` can lie. By default the samples' range, widened by a tenth on each side;
            for a `QuadraticForm`, or a `Composite` under `L2`, all of space.
        penalty: The cost of moving a sample. By default `L1`; for a `QuadraticForm`, `SquaredL2`.
        sample_weight: A non-negative weight for each sample; they are normalised to sum to one.
            Whole numbers equal repeated samples, and a sample of weight zero is left out.

    Raises:
        ValueError: If shapes do not match, a sample is not finite or lies outside the support, the
            evaluation is not bi-affine, or the parts have no tractable form together.

    Example:
        >>> pieces = lambda x, z: [-2 * x[0], x[0] - 3 * z[0]]
        >>> demands = np.array([[80.0], [100.0], [120.0]])
        >>> seller = jaxrs.Model(jaxrs.MaxAffine(pieces), demands, jaxrs.Box([0], [300]))
        >>> seller.losses([100.0]).tolist()
        [-140.0, -200.0, -200.0]
    """

    evaluation: Evaluation
    samples: Float[Array, "samples n_z"]
    decisions: Set
    support: Set
    penalty: Penalty
    sample_weight: Float[Array, " samples"] | None
    # The engines' variables are the decision and then, for each row here, bounds on `abs(x - row)`.
    anchors: Float[Array, "copies n_x"] | None = None
    hidden: int = eqx.field(static=True, default=0)  # further ones after those

    @precise
    def __init__(
        self,
        evaluation: Evaluation,
        samples: ArrayLike,
        decisions: Set | Sequence[Set] | None = None,
        support: Set | Sequence[Set] | None = None,
        penalty: Penalty | None = None,
        *,
        sample_weight: ArrayLike | None = None,
    ):
        if not isinstance(evaluation, Evaluation):
            raise ValueError(
                "evaluation must be a Composite, MaxAffine, QuadraticForm or Recourse."
            )
        self.samples, self.anchors, self.hidden = as_samples(samples, "samples"), None, 0
        self.sample_weight = as_weights(sample_weight, samples)
        support, penalty = labels.aligned((support, penalty), labels.names_of(samples))
        n_z = self.samples.shape[1]
        self.penalty = evaluation.default_penalty() if penalty is None else penalty
        if not isinstance(self.penalty, Penalty):
            raise ValueError(f"penalty must be a penalty such as jaxrs.L1(), not {penalty!r}.")
        self.penalty.require_dimension(n_z)
        if support is None:
            support = evaluation.default_support(self.samples, self.sample_weight, self.penalty)
        self.support = sets.as_set(support, "support")
        self.decisions = Reals(0) if decisions is None else sets.as_set(decisions, "decisions")
        if self.decisions.dimension is None:
            raise ValueError("decisions has no dimension; give its bounds or centre as a vector.")
        if self.support.dimension not in (None, n_z):
            raise ValueError(
                f"support has dimension {self.support.dimension}, but samples has {n_z} columns."
            )
        count, n_x = len(self.samples), self.n_variables
        require_room(count, n_x, n_z, evaluation.footprint(count, n_x, n_z))
        self._require_inside()
        bound = evaluation.bind(n_x, n_z, self.decisions, self.reachable())
        self.evaluation = bound.within(self.support, self.scale())
        self._require_tractable()

    @property
    def labels(self) -> Labels | None:
        """Those of the table that the samples came from."""
        return self.__dict__.get("_labels")

    def __repr__(self) -> str:
        *batch, count, n_z = self.samples.shape
        weighted = "" if self.sample_weight is None else ", weighted"
        each = f", in a batch of {' × '.join(map(str, batch))}" if batch else ""
        fields = {
            "evaluation": self.evaluation,
            "samples": f"{count} × {n_z}{weighted}{each}",
            "decisions": self.decisions,
            "support": self.support,
            "penalty": self.penalty,
        }
        return "\n".join(["Model", *(f"  {name:<10}  {value}" for name, value in fields.items())])

    @property
    def n_x(self) -> int:
        """The number of entries in a decision."""
        return self.n_variables - self.hidden if self.anchors is None else self.anchors.shape[-1]

    @property
    def n_variables(self) -> int:
        """That, with the variables that only the engines see."""
        return self.decisions.dimension or 0

    def variables(self, x: Array) -> Array:
        """A decision with those variables after it. Hidden ones have no part in the loss."""
        xp, x, anchors = checks.host(x, self.anchors)
        x = x if anchors is None else xp.append(x, xp.abs(x[None] - anchors))
        return xp.pad(x, (0, self.hidden))

    def labelled(self, values: ArrayLike) -> Any:
        """A result's array with the labels of the table that the model was built from.

        Args:
            values: A decision; the decisions of a frontier or a batch; or an audit's scenarios.

        Returns:
            A pandas series for one decision, and otherwise a table.

        Raises:
            ValueError: If the model has no labels, or the shape is none of these.
        """
        import pandas as pd  # here, so that importing the solver stays quick

        if self.labels is None:
            raise ValueError("The model has no labels; build it from a pandas table.")
        (rows, columns, decisions), values = self.labels, np.asarray(values)
        if values.shape == self.samples.shape:
            return pd.DataFrame(values, rows, list(columns))
        if values.ndim not in (1, 2) or values.shape[-1] != self.n_x or decisions is None:
            raise ValueError(f"The model has no labels for an array of shape {values.shape}.")
        if values.ndim == 1:
            return pd.Series(values, list(decisions))
        return pd.DataFrame(values, columns=list(decisions))

    def losses(self, x: ArrayLike, samples: ArrayLike | None = None) -> Array:
        """The loss of a decision on each sample. Nothing is cast.

        Args:
            x: The decision.
            samples: One row for each sample; by default the model's own.

        Returns:
            `g(x, z)` for each row `z`.
        """
        model = self if samples is None else self.with_samples(samples, "samples")
        return _losses(model, self.as_decision(x), self.spread())

    def matched(self, values: Any, name: str) -> Any:
        """Something with an entry for each of a decision's, in their order."""
        return labels.matched(values, self.labels and self.labels.decisions, name)

    def as_decision(self, x: ArrayLike) -> Array:
        x = checks.as_float(self.matched(x, "x"), "x", 1)
        if x.size != self.n_x:
            raise ValueError(f"x has {x.size} entries, but the model's decisions have {self.n_x}.")
        return x

    def with_samples(self, samples: ArrayLike, name: str) -> "Model":
        """The model on other samples, with no weights, for scoring."""
        samples = labels.matched(samples, self.labels and self.labels.columns, name)
        samples = as_samples(samples, name)
        if samples.shape[1] != self.samples.shape[1]:
            raise ValueError(
                f"{name} has {samples.shape[1]} columns, but the model has {self.samples.shape[1]}."
            )
        return replace(self, samples=samples, sample_weight=None)

    def on_rows(self, rows: Any, shares: Any) -> tuple["Model", Any]:
        """The model on some of its samples, each with a share of its weight; and their whole weight."""
        xp, samples, weights, rows, shares = checks.host(self.samples, self.weights(), rows, shares)
        weights = weights[rows] * shares
        total = weights.sum()
        weights = xp.where(total > 0, weights, 1.0)
        return replace(self, samples=samples[rows], sample_weight=weights / weights.sum()), total

    def weights(self) -> Any:
        count = len(self.samples)
        return np.full(count, 1 / count) if self.sample_weight is None else self.sample_weight

    def _box(self) -> sets.Bounds:
        return self.support.bounds(self.samples.shape[1])

    def _require_inside(self) -> checks.Flag:
        _, inside, weights = checks.host(self.support.contains(self.samples), self.weights())
        inside = inside | (weights == 0)
        known = checks.concrete(inside)
        first = 0 if known is None else int(np.argmin(known))
        return checks.require(
            inside, f"Row {first} of samples lies outside the support; widen the support."
        )

    def _require_tractable(self) -> checks.Flag:
        tractable = self.evaluation.pairs_with(self.penalty, self.support)
        if tractable and isinstance(self.evaluation, Composite) and isinstance(self.penalty, L2):
            xp, (lo, hi), scale = checks.host(self._box(), self.scale())
            tractable = xp.all((xp.isinf(lo) & xp.isinf(hi)) | (scale == 0))
        names = (type(part).__name__ for part in (self.evaluation, self.penalty, self.support))
        return checks.require(
            tractable,
            "{} with the penalty {} on the support {} has no tractable form. ".format(*names)
            + _PAIRINGS,
        )

    def valid(self) -> checks.Flag:
        """Whether traced data meet what the constructors ask of concrete data."""
        parts = (self.evaluation, self.decisions, self.support, self.penalty)
        flags = [part.valid() for part in parts] + [self._require_inside()]
        flags += [self._require_tractable(), checks.require_finite(self.samples, "samples")]
        return checks.all_of([*flags, checks.require_weights(self.weights(), "sample_weight")])

    def scale(self) -> Any:
        """The penalty's scale in each coordinate."""
        xp, scale = checks.host(1.0 if self.penalty.scale is None else self.penalty.scale)
        return self.movable(xp.broadcast_to(scale, self.samples.shape[1:]))

    def spread(self) -> Any:
        """Each coordinate's range over the samples; if it has none, its size, within the support's."""
        xp, (lo, hi), box = checks.host(
            *fixed((sets.extremes(self.samples, self.sample_weight), self._box()))
        )
        return xp.where(hi > lo, hi - lo, xp.minimum(xp.maximum(xp.abs(hi), 1.0), box[1] - box[0]))

    def movable(self, scale: Any) -> Any:
        """A scale, with zeros for the coordinates that can never move."""
        return scale

    def points(self) -> Float[Array, "samples n_z"]:
        """The samples as the evaluation takes them."""
        return self.samples

    def as_samples(self, points: Array) -> Array:
        """The inverse of `points`."""
        return points

    def reachable(self) -> Set:
        """A set that holds every point that any sample can move to."""
        return self.support

    def rooms(self) -> Float[Array, "2 samples n_z"]:
        """How far each point can rise and fall inside the support's box."""
        xp, (lo, hi), samples = checks.host(self._box(), self.samples)
        return xp.stack([hi[None] - samples, samples - lo[None]])


@stored
def _losses(model: Model, x: Array, spread: Array) -> Array:
    return model.evaluation.losses(model.variables(x), model.points(), spread)


def require_room(samples: int, n_x: int, n_z: int, more: float = 0.0) -> None:
    """Refuse a model whose dense coefficients and rows, with so many more numbers, would not fit."""
    subject = f"A model of {samples:,} samples of {n_z:,} numbers, with {n_x:,} variables,"
    memory.require_numbers(4.0 * (n_x + n_z) * n_x + 4.0 * samples * n_z + more, subject)


def as_samples(samples: ArrayLike, name: str) -> Array:
    array = checks.as_finite(samples, name)
    if array.ndim != 2 or array.size == 0:
        raise ValueError(
            f"{name} must be a non-empty matrix with one row for each sample, but has shape "
            f"{array.shape}."
        )
    return array


def as_weights(weights: ArrayLike | None, samples: Any) -> Array | None:
    """One for each of the samples as they were given, with a sum of one. Traced ones that fail are NaN."""
    if weights is None:
        return None
    name, count = "sample_weight", len(samples)
    weights = labels.matched(weights, samples.index if labels.is_table(samples) else None, name)
    xp, values = checks.host(checks.as_float(weights, name, 1))
    if values.size != count:
        raise ValueError(f"{name} has {values.size} entries, but there are {count} samples.")
    valid = checks.require_weights(values, name)
    return checks.as_float(xp.where(valid, values / xp.where(valid, values.sum(), 1), np.nan), name)
