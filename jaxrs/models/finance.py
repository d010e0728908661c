"""Portfolios."""

import numpy as np
from jax.typing import ArrayLike

from jaxrs import checks, losses
from jaxrs.conic.program import ConeProgram
from jaxrs.satisficing import sets
from jaxrs.satisficing.biaffine import from_array
from jaxrs.satisficing.evaluations import Composite
from jaxrs.satisficing.model import Model, as_samples, as_weights
from jaxrs.satisficing.penalties import Penalty
from jaxrs.satisficing.sets import Set, Simplex


def portfolio(
    returns: ArrayLike,
    risk_aversion: ArrayLike,
    penalty: Penalty | None = None,
    support: Set | None = None,
    *,
    decisions: Set | None = None,
    rule: str = "dual",
    sample_weight: ArrayLike | None = None,
) -> Model:
    """Exponential disutility of the portfolio's loss `-x·z`.

    Args:
        returns: One row for each period and one column for each asset, as fractions.
        risk_aversion: The `a` of `losses.Exponential`.
        penalty: By default `L1`.
        support: By default, every asset's support is the range of all the returns, widened by a
            tenth of itself on each side.
        decisions: The weights allowed; by default the simplex.
        rule: `"dual"` or `"tight"`, as for `Composite`.
        sample_weight: A weight for each period, as for `Model`.

    Returns:
        The model, whose decision is the weights.

    Raises:
        ValueError: As `Model` does, and if the risk aversion is negative.
    """
    returns = as_samples(returns, "returns")
    n, weights = returns.shape[1], as_weights(sample_weight, len(returns))
    argument = from_array(-np.diag(np.append(np.ones(n), 0.0))[None])
    return Model(
        Composite(losses.Exponential(risk_aversion), argument, rule=rule),
        returns,
        Simplex(n) if decisions is None else decisions,
        sets.around(returns, weights, axis=None) if support is None else support,
        penalty,
        sample_weight=weights,
    )


def markowitz(
    returns: ArrayLike, risk_aversion: ArrayLike, *, sample_weight: ArrayLike | None = None
) -> ConeProgram:
    """The mean-variance baseline: maximise `μ·x - risk_aversion xᵀΣx / 2` on the simplex.

    Args:
        returns: One row for each period. `μ` and `Σ` are the maximum-likelihood estimates.
        risk_aversion: A number that is not negative.
        sample_weight: A weight for each period, as for `Model`.

    Returns:
        A program for `jaxrs.solve`.

    Raises:
        ValueError: If the data are not finite, or the risk aversion or a weight is negative.
    """
    returns = as_samples(returns, "returns")
    aversion = losses.Exponential(checks.as_float(risk_aversion, "risk_aversion", 0)).a
    count, n = returns.shape
    weights = as_weights(np.ones(count) if sample_weight is None else sample_weight, count)
    _, returns, weights, aversion = checks.host(returns, weights, aversion)
    mean = weights @ returns
    centred = returns - mean[None]
    A, b, cones = Simplex(n).constraints(n)
    return ConeProgram(A, b, -mean, aversion * (centred.T * weights[None]) @ centred, cones)
