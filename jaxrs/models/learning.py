"""Linear regression and classification. The decision is the coefficients, then the intercept."""

from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxrs import losses
from jaxrs.runtime import checks
from jaxrs.runtime.records import replace
from jaxrs.satisficing import sets
from jaxrs.satisficing.biaffine import from_array
from jaxrs.satisficing.evaluations import Composite, Evaluation, QuadraticForm
from jaxrs.satisficing.labelled import LabelledModel, as_signs
from jaxrs.satisficing.labels import Labels, aligned, is_table, matched, names_of
from jaxrs.satisficing.model import Model, as_samples, as_weights, require_room
from jaxrs.satisficing.penalties import L1, L2, Penalty, SquaredL2
from jaxrs.satisficing.sets import Ball, Box, Reals, Set

Domain = tuple[ArrayLike, ArrayLike]


def _table(features: Any, column: Any, name: str) -> tuple[Any, ...]:
    if getattr(features, "ndim", None) == 2:
        count, n = features.shape
        require_room(count, n + 1, n + 1)
    column = matched(column, features.index if is_table(features) else None, name)
    features, column = as_samples(features, "features"), checks.as_finite(column, name, 1)
    if column.size != len(features):
        raise ValueError(
            f"{name} has {column.size} entries, but features has {len(features)} rows."
        )
    return checks.host(features, column)


def _labels(features: Any, column: Any) -> Labels | None:
    if not is_table(features):
        return None
    names = tuple(features.columns)
    return Labels(features.index, (*names, getattr(column, "name", None)), (*names, "intercept"))


def _coefficients(n: int, bound: Any, decisions: Set | None, named: Labels | None) -> Set:
    region: Set = Reals(n)
    names = named and named.decisions
    if bound is not None:
        xp, limit = checks.host(checks.as_float(matched(bound, names, "bound"), "bound"))
        limit = xp.broadcast_to(limit, n)
        region = Box(-limit, limit)
    if decisions is None:
        return region
    return sets.as_set(decisions, "decisions").aligned(names) & region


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
    rule: str = "auto",
    sample_weight: ArrayLike | None = None,
) -> Model:
    """`loss(x[:-1] · features + x[-1] - target)`. A sample is `(features, target)`, and all of it moves.

    A loss that grows faster than linearly needs a `bound`, or bounded `decisions`, or a `domain`.
    The exception is `Quadratic` with `SquaredL2`, which is exact, and is the default for that loss
    when none of the three is given, the support is no box, and the rule is the default.
    The exact rule needs none of them.

    Args:
        features: One row for each sample.
        targets: One number for each sample.
        loss: A scalar loss from `jaxrs.losses`.
        penalty: As for `Model`. A scale has one entry for each feature, then one for the target.
        support: As for `Model`, on the features and then the target.
        bound: A limit on each `abs(x[i])`.
        decisions: A set for `x`.
        domain: The featured domain, as for `Composite`.
        rule: As for `Composite`.
        sample_weight: As for `Model`.

    Returns:
        The model, whose decision is the coefficients and then the intercept.

    Raises:
        ValueError: As `Model` does, and if the lengths of `features` and `targets` differ.
    """
    xp, *columns = _table(features, targets, "targets")
    samples = xp.column_stack(columns)
    n, named = samples.shape[1], _labels(features, targets)
    penalty, support = aligned((penalty, support), named and named.columns)
    chosen, weights = _coefficients(n, bound, decisions, named), as_weights(sample_weight, features)
    tensor = np.zeros((1, n + 1, n + 1))
    tensor[0, range(n), [*range(n - 1), n]] = 1.0
    tensor[0, n, n - 1] = -1.0
    evaluation: Evaluation = Composite(loss, from_array(tensor), domain, rule=rule)
    free = penalty is None and bound is None and decisions is None and domain is None
    exact = isinstance(penalty, SquaredL2) or (free and isinstance(support, Ball | Reals | None))
    ruled = rule not in ("auto", "dual")
    if isinstance(loss, losses.Quadratic) and exact and (penalty is not None or not ruled):
        if ruled:
            raise ValueError(
                f"Quadratic with SquaredL2 is exact already, and has no rule {rule!r}; leave out "
                "rule, or use L1, LInf or Budgeted."
            )
        evaluation = QuadraticForm(from_array(tensor))
    model = Model(evaluation, samples, chosen, support, penalty, sample_weight=weights)
    return replace(model, _labels=named)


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
    rule: str = "auto",
    sample_weight: ArrayLike | None = None,
) -> Model:
    """`loss(-label (x[:-1] · features + x[-1]))`, for labels that never move.

    `SquaredHinge` gets the usual margin: its argument is one more. A validation sample is
    `(features, label)`.

    Args:
        features: One row for each sample.
        labels: All in {-1, 1}, or all in {0, 1}.
        loss: A scalar loss from `jaxrs.losses`.
        penalty: `L1` (the default), `LInf`, `Budgeted` or `L2`. A scale has one entry a feature.
        support: A box on the features, or `Reals`. By default their range, widened by a tenth on
            each side; under `L2`, all of space.
        bound: As for `regression`.
        decisions: As for `regression`.
        domain: As for `regression`.
        rule: As for `Composite`.
        sample_weight: As for `Model`.

    Returns:
        The model, whose decision is the coefficients and then the intercept.

    Raises:
        ValueError: As `Model` does, and for other labels or another kind of support.
    """
    given, named = features, _labels(features, labels)
    penalty, support = aligned((penalty, support), names_of(features))
    xp, features, labels = _table(features, labels, "labels")
    samples = xp.column_stack([features, as_signs(labels)])
    n, weights = samples.shape[1], as_weights(sample_weight, given)
    penalty = L1() if penalty is None else penalty
    if support is None:
        support = Reals(n - 1) if isinstance(penalty, L2) else sets.around(features, weights)
    region = sets.as_set(support, "support")
    if not region.is_box or region.dimension not in (None, n - 1):
        raise ValueError(f"support must be a Box or Reals on the {n - 1} features.")
    xp, (lo, hi) = checks.host(region.bounds(n - 1))
    checks.require(
        xp.isinf(lo) == xp.isinf(hi),
        "In classification, each feature's support must be bounded on both sides or neither.",
    )
    box = Box(xp.append(lo, -1.0), xp.append(hi, 1.0))
    if isinstance(penalty, Penalty) and np.shape(penalty.scale) == (n - 1,):
        xp, scale = checks.host(penalty.scale)
        penalty = replace(penalty, scale=checks.as_float(xp.append(scale, 0.0), "scale"))
    margin = float(isinstance(loss, losses.SquaredHinge))
    argument = from_array(np.diag(np.append(-np.ones(n), margin))[None])
    evaluation = Composite(loss, argument, domain, rule=rule)
    chosen = _coefficients(n, bound, decisions, named)
    model = LabelledModel(evaluation, samples, chosen, box, penalty, sample_weight=weights)
    return replace(model, _labels=named)
