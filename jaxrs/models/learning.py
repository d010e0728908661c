"""Linear regression and classification. The decision is the coefficients, then the intercept."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrs import checks, losses
from jaxrs.satisficing import sets
from jaxrs.satisficing.biaffine import from_array
from jaxrs.satisficing.evaluations import Composite, Evaluation, QuadraticForm
from jaxrs.satisficing.labelled import LabelledModel, as_signs
from jaxrs.satisficing.model import Model, as_samples
from jaxrs.satisficing.penalties import L1, Penalty, SquaredL2
from jaxrs.satisficing.sets import Ball, Box, Reals, Set

Domain = tuple[ArrayLike, ArrayLike]


def _table(features: ArrayLike, column: ArrayLike, name: str) -> tuple[Array, Array]:
    features, column = as_samples(features, "features"), checks.as_float(column, name, 1)
    if column.size != len(features):
        raise ValueError(
            f"{name} has {column.size} entries, but features has {len(features)} rows."
        )
    checks.require_finite(column, name)
    return features, column


def _coefficients(n: int, bound: ArrayLike | None, decisions: Set | None) -> Set:
    region: Set = Reals(n)
    if bound is not None:
        limit = jnp.broadcast_to(checks.as_float(bound, "bound"), n)
        region = Box(-limit, limit)
    return region if decisions is None else sets.as_set(decisions, "decisions") & region


def regression(
    features: ArrayLike,
    targets: ArrayLike,
    loss: losses.Loss,
    penalty: Penalty | None = None,
    support: Set | None = None,
    *,
    bound: ArrayLike | None = None,
    decisions: Set | None = None,
    domain: Domain | None = None,
) -> Model:
    """`loss(x[:-1] · features + x[-1] - target)`. A sample is `(features, target)`, and all of it moves.

    `bound` limits each `abs(x[i])`. A loss that grows faster than linearly needs it, or bounded
    `decisions`, or a `domain`. The exception is `Quadratic` with `SquaredL2`, which is exact, and is
    the default for that loss when none of the three is given and the support is no box.
    """
    with jax.ensure_compile_time_eval():
        samples = jnp.column_stack(_table(features, targets, "targets"))
        n = samples.shape[1]
        chosen = _coefficients(n, bound, decisions)
    tensor = np.zeros((1, n + 1, n + 1))
    tensor[0, range(n), [*range(n - 1), n]] = 1.0
    tensor[0, n, n - 1] = -1.0
    evaluation: Evaluation = Composite(loss, from_array(tensor), domain)
    free = penalty is None and bound is None and decisions is None and domain is None
    exact = isinstance(penalty, SquaredL2) or (free and isinstance(support, Ball | Reals | None))
    if isinstance(loss, losses.Quadratic) and exact:
        evaluation = QuadraticForm(from_array(tensor))
    return Model(evaluation, samples, chosen, support, penalty)


def classification(
    features: ArrayLike,
    labels: ArrayLike,
    loss: losses.Loss,
    penalty: Penalty | None = None,
    support: Set | None = None,
    *,
    bound: ArrayLike | None = None,
    decisions: Set | None = None,
    domain: Domain | None = None,
) -> Model:
    """`loss(-label (x[:-1] · features + x[-1]))`, for labels in {-1, 1} or {0, 1} that never move.

    `SquaredHinge` gets the usual margin: its argument is one more. `support` is a box on the
    features, or `Reals`; `bound`, `decisions` and `domain` are as in `regression`. A validation
    sample is `(features, label)`.
    """
    with jax.ensure_compile_time_eval():
        features, labels = _table(features, labels, "labels")
        samples = jnp.column_stack([features, as_signs(labels)])
        n = samples.shape[1]
        region = sets.around(features) if support is None else sets.as_set(support, "support")
        if not sets.is_box(region) or region.dimension not in (None, n - 1):
            raise ValueError(f"support must be a Box or Reals on the {n - 1} features.")
        lo, hi = region._bounds(n - 1)
        checks.require(
            jnp.isinf(lo) == jnp.isinf(hi),
            "In classification, each feature's support must be bounded on both sides or neither.",
        )
        box = Box(jnp.append(lo, -1.0), jnp.append(hi, 1.0))
        chosen = _coefficients(n, bound, decisions)
    margin = float(isinstance(loss, losses.SquaredHinge))
    argument = from_array(np.diag(np.append(-np.ones(n), margin))[None])
    return LabelledModel(Composite(loss, argument, domain), samples, chosen, box, penalty or L1())
