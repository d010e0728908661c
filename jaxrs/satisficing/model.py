"""A data-driven decision problem."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrs import checks
from jaxrs.records import replace
from jaxrs.satisficing import sets
from jaxrs.satisficing.evaluations import Evaluation, QuadraticForm
from jaxrs.satisficing.penalties import L1, Linear, Penalty, Polyhedral, SquaredL2
from jaxrs.satisficing.recourse import Recourse
from jaxrs.satisficing.sets import Ball, Reals, Set

_PAIRINGS = """These have one:
  Composite, MaxAffine or Recourse, with L1, LInf, Budgeted or Polyhedral, on a Box, Polyhedron,
    Simplex or Reals, or an intersection of them;
  Recourse with rule="primal", with L1, on the same supports;
  QuadraticForm, with SquaredL2, on a Ball or Reals."""


class Model(eqx.Module):
    """An evaluation `g(x, z)`, samples of `z`, and how far from them to look.

    Args:
        evaluation: A `Composite`, `MaxAffine`, `QuadraticForm` or `Recourse`.
        samples: One row for each sample.
        decisions: The set of `x`, or a list of sets to intersect. `None` means no decision.
        support: Where `z` can lie. By default the samples' range, widened by a tenth on each side;
            for a `QuadraticForm`, all of space.
        penalty: The cost of moving a sample. By default `L1`; for a `QuadraticForm`, `SquaredL2`.
    """

    evaluation: Evaluation
    samples: Array
    decisions: Set
    support: Set
    penalty: Penalty

    def __init__(
        self,
        evaluation: Evaluation,
        samples: ArrayLike,
        decisions: Set | Sequence[Set] | None = None,
        support: Set | Sequence[Set] | None = None,
        penalty: Penalty | None = None,
    ):
        if not isinstance(evaluation, Evaluation):
            raise ValueError(
                "evaluation must be a Composite, MaxAffine, QuadraticForm or Recourse."
            )
        self.samples = as_samples(samples, "samples")
        n_z, quadratic = self.samples.shape[1], isinstance(evaluation, QuadraticForm)
        if support is None:
            support = Reals(n_z) if quadratic else sets.around(self.samples)
        self.support = sets.as_set(support, "support")
        self.decisions = Reals(0) if decisions is None else sets.as_set(decisions, "decisions")
        self.penalty = (SquaredL2() if quadratic else L1()) if penalty is None else penalty
        if self.decisions.dimension is None:
            raise ValueError("decisions has no dimension; give its bounds or centre as a vector.")
        if self.support.dimension not in (None, n_z):
            raise ValueError(
                f"support has dimension {self.support.dimension}, but samples has {n_z} columns."
            )
        _require_tractable(evaluation, self.penalty, self.support, n_z)
        with jax.ensure_compile_time_eval():
            self._require_inside()
        self.evaluation = evaluation._bind(self.n_x, n_z, self.decisions, self._reachable())

    @property
    def n_x(self) -> int:
        return self.decisions.dimension or 0

    def losses(self, x: ArrayLike, samples: ArrayLike | None = None) -> Array:
        """`g(x, z)` for each row `z` of `samples`, by default the model's own. Nothing is cast."""
        model = self if samples is None else self._with_samples(samples, "samples")
        return jax.vmap(self.evaluation, (None, 0))(self._as_decision(x), model._points())

    def _as_decision(self, x: ArrayLike) -> Array:
        x = checks.as_float(x, "x", 1)
        if x.size != self.n_x:
            raise ValueError(f"x has {x.size} entries, but the model's decisions have {self.n_x}.")
        return x

    def _with_samples(self, samples: ArrayLike, name: str) -> "Model":
        samples = as_samples(samples, name)
        if samples.shape[1] != self.samples.shape[1]:
            raise ValueError(
                f"{name} has {samples.shape[1]} columns, but the model has {self.samples.shape[1]}."
            )
        return replace(self, samples=samples)

    def _require_inside(self) -> Array:
        inside = _contains(self.support, self.samples)
        known = checks.concrete(inside)
        first = 0 if known is None else int(np.argmin(known))
        return checks.require(
            inside, f"Row {first} of samples lies outside the support; widen the support."
        )

    def _valid(self) -> Array:
        flags = [
            part._valid() for part in (self.evaluation, self.decisions, self.support, self.penalty)
        ]
        return jnp.all(
            jnp.stack([*flags, jnp.all(jnp.isfinite(self.samples)), self._require_inside()])
        )

    def _points(self) -> Array:
        """The samples as the evaluation takes them."""
        return self.samples

    def _as_samples(self, points: Array) -> Array:
        """The inverse of `_points`."""
        return points

    def _reachable(self) -> Set:
        """A set that holds every point that any sample can move to."""
        return self.support

    def _rooms(self) -> tuple[Array, Array]:
        """How far each point can rise and fall inside the support's box."""
        lo, hi = self.support._bounds(self.samples.shape[1])
        return hi[None] - self.samples, self.samples - lo[None]


def as_samples(samples: ArrayLike, name: str) -> Array:
    array = checks.as_float(samples, name)
    if array.ndim != 2 or array.size == 0:
        raise ValueError(
            f"{name} must be a non-empty matrix with one row for each sample, but has shape "
            f"{array.shape}."
        )
    checks.require_finite(array, name)
    return array


@jax.jit
def _contains(support: Set, samples: Array) -> Array:
    return support._contains(samples)


def _require_tractable(evaluation: Evaluation, penalty: Penalty, support: Set, n_z: int) -> None:
    if not isinstance(penalty, Penalty):
        raise ValueError(f"penalty must be a penalty such as jaxrs.L1(), not {penalty!r}.")
    if isinstance(evaluation, QuadraticForm):
        tractable = isinstance(penalty, SquaredL2) and isinstance(support, Ball | Reals)
    else:
        primal = isinstance(evaluation, Recourse) and evaluation.rule == "primal"
        tractable = isinstance(penalty, L1 if primal else Linear) and sets.is_polyhedral(support)
    if not tractable:
        names = (type(part).__name__ for part in (evaluation, penalty, support))
        raise ValueError(
            "{} with the penalty {} on the support {} has no tractable form. ".format(*names)
            + _PAIRINGS
        )
    if isinstance(penalty, Polyhedral) and penalty.M.shape[1] != n_z:
        raise ValueError(f"M has {penalty.M.shape[1]} columns, but samples has {n_z}.")
