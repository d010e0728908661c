"""Portfolios."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Unpack

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrs import losses
from jaxrs.conic.program import ConeProgram
from jaxrs.models.mandate import Limits, Mandate, require_feasible
from jaxrs.runtime import checks
from jaxrs.runtime.records import replace
from jaxrs.satisficing import labels, sets
from jaxrs.satisficing.biaffine import from_array
from jaxrs.satisficing.evaluations import Composite, Evaluation
from jaxrs.satisficing.intervals import product
from jaxrs.satisficing.labels import Labels
from jaxrs.satisficing.model import Model, as_samples, as_weights
from jaxrs.satisficing.penalties import L1, Penalty
from jaxrs.satisficing.product import Product
from jaxrs.satisficing.sets import Box, Reals, Set, Simplex
from jaxrs.satisficing.threshold import ThresholdModel, conditional_value_at_risk
from jaxrs_kernels.precision import precise

# Of a portfolio's weights, with those for trades and gross exposure. Memory grows as their square.
MOST_VARIABLES = 6000
# Returns below -100% look like percentages if one is below the first of these, or if their root mean
# square is above the second.
_LEAST_RETURN, _MOST_SIZE = -1.5, 0.5


def _default_support(returns: Array, weights: Array | None, riskless: np.ndarray) -> Box:
    """The range of all the risky returns, widened down to -100% at most. Other columns keep their own."""
    xp, (lo, hi), returns = checks.host(sets.extremes(returns, weights), returns)
    varies = (lo < hi) & ~riskless
    risky = xp.where(varies.any(), varies, ~riskless)
    least, most = xp.where(risky, lo, np.inf).min(), xp.where(risky, hi, -np.inf).max()
    size = xp.sqrt(xp.mean(xp.clip(returns, least, most) ** 2))
    fractions = checks.require(
        (least >= -1) | ((least >= _LEAST_RETURN) & (size <= _MOST_SIZE)),
        "Some returns are far below -100%, so they look like percentages. Divide them by 100; or, if "
        "they are meant as they are, give a support.",
    )
    floor, ceiling = sets.widened(least, most)
    floor = xp.where(fractions, xp.maximum(floor, xp.minimum(least, -1.0)), np.nan)
    return Box(xp.where(risky, floor, lo), xp.where(risky, ceiling, hi))


def variables(assets: int, limits: Any) -> int:
    given = {name for name, value in limits.items() if value is not None}
    return assets * (1 + bool(given & {"turnover", "cost"}) + ("gross" in given))


def _mandate(
    n: int, names: Any, decisions: Set | None, limits: Limits
) -> tuple[Mandate | None, Set]:
    """The limits, if there are any, and the set of all the variables."""
    checks.require_known(limits, list(Limits.__annotations__))
    if (count := variables(n, limits)) > MOST_VARIABLES:
        raise ValueError(
            f"{n:,} assets make {count:,} variables, and a portfolio may have {MOST_VARIABLES:,}. If "
            "the assets are in the rows, transpose the returns."
        )
    others = None if decisions is None else sets.as_set(decisions, "decisions")
    if all(value is None for name, value in limits.items() if name != "previous"):
        return None, Simplex(n) if others is None else others
    if others is not None and limits.get("bounds") is None:
        xp, (lo, hi) = checks.host(others.bounds(n))
        own = xp.all(xp.isfinite(lo))
        limits = {**limits, "bounds": (xp.where(own, lo, 0.0), xp.where(own, hi, 1.0))}
    mandate = Mandate(n, names, limits)
    if others is not None and mandate.dimension > n:
        others = Product(others & Reals(n), Reals(mandate.dimension - n))
    require_feasible(mandate, others)
    return mandate, mandate if others is None else mandate & others


def _domain(mandate: Mandate, support: Set) -> tuple[Any, Any]:
    """The range of the loss's argument, from how long and how short the weights can be."""
    n, size = mandate.lo.size, mandate.dimension
    parts = support.tight_bounds(n), mandate.longest(), mandate.fees(), mandate.bounds(size)[1]
    xp, (lo, hi), long, fees, far = checks.host(*parts)
    ends, held = xp.stack([lo.min(), hi.max()]), xp.stack([long, 1 - long])
    best, worst = product(ends[::-1], held).sum(), product(ends, held).sum()
    return -best, product(fees, far[n:]).sum() - worst


class _Market(NamedTuple):
    """What every model of a portfolio starts from."""

    returns: Array
    weights: Array | None
    labels: Labels | None
    penalty: Penalty | None
    support: Set
    mandate: Mandate | None
    region: Set  # of the weights and the mandate's further variables
    loss: Any  # the tensor of the fees less the return

    def model(self, kind: type[Model], evaluation: Evaluation, region: Set) -> Model:
        parts = evaluation, self.returns, region, self.support, self.penalty
        model = kind(*parts, sample_weight=self.weights)
        return replace(model, anchors=self.mandate and self.mandate.anchors(), _labels=self.labels)


def _market(
    returns: Any,
    penalty: Any,
    support: Any,
    decisions: Any,
    sample_weight: Any,
    riskless: Any,
    limits: Limits,
) -> _Market:
    named, names = labels.of(returns), labels.names_of(returns)
    returns, weights = as_samples(returns, "returns"), as_weights(sample_weight, returns)
    n = returns.shape[1]
    penalty, support, decisions = labels.aligned((penalty, support, decisions), names)
    still = labels.chosen(() if riskless is None else riskless, n, names, "riskless")
    if still.all():
        raise ValueError("riskless names every column; at least one must be able to drift.")
    if support is None:
        support = _default_support(returns, weights, still)
    if still.any():
        penalty = L1() if penalty is None else penalty
        penalty.require_dimension(n)
        _, scale = checks.host(1.0 if penalty.scale is None else penalty.scale)
        penalty = replace(penalty, scale=checks.as_float(scale * ~still, "scale"))

    mandate, region = _mandate(n, names, decisions, limits)
    xp, fees = checks.host(np.zeros(0) if mandate is None else mandate.fees())
    tensor = xp.vstack([-np.eye(n, n + 1), fees[:, None] * np.eye(n + 1)[-1:], np.zeros(n + 1)])
    named, support = named and named._replace(decisions=names), sets.as_set(support, "support")
    return _Market(returns, weights, named, penalty, support, mandate, region, tensor)


@precise
def portfolio(
    returns: ArrayLike,
    risk_aversion: ArrayLike,
    penalty: Penalty | None = None,
    support: Set | None = None,
    *,
    decisions: Set | None = None,
    rule: str = "auto",
    sample_weight: ArrayLike | None = None,
    riskless: Sequence[Any] | None = None,
    **limits: Unpack[Limits],
) -> Model:
    """Exponential disutility of the portfolio's loss, `cost·abs(x - previous) - x·z`.

    Every series is matched by label to a table's columns or rows. Limits may be `None` or infinite.

    Args:
        returns: One row for each period and one column for each asset, as fractions.
        risk_aversion: The `a` of `losses.Exponential`.
        penalty: By default `L1`.
        support: By default, every asset's support is the range of all the risky returns, widened by a
            tenth of itself on each side, but not below -100%. A constant column then stays constant.
        decisions: The weights allowed; by default the simplex. Limits intersect it, and if it has
            lower bounds, its bounds replace the default ones.
        rule: As for `Composite`.
        sample_weight: A weight for each period, as for `Model`.
        riskless: The labels, the positions or a mask of columns that never drift, such as cash.
        **limits: With any of these the weights sum to one. `bounds=(lo, hi)` limits each weight, by
            default to `(0, 1)`. `groups=[(members, lo, hi), ...]` limits sums of weights, and
            `gross` the sum of their sizes. `previous` is what is held now, `turnover` a limit on
            `sum(abs(x - previous))`, and `cost` the fee on each unit traded.

    Returns:
        The model, whose decision is the weights.

    Raises:
        ValueError: As `Model` does, if the risk aversion is negative, if limits conflict, if the
            returns look like percentages, or if there are more than 6,000 variables.
    """
    market = _market(returns, penalty, support, decisions, sample_weight, riskless, limits)
    domain = _domain(market.mandate, market.support) if market.mandate and rule != "exact" else None
    loss, argument = losses.Exponential(risk_aversion), from_array(market.loss[None])
    return market.model(Model, Composite(loss, argument, domain, rule=rule), market.region)


@precise
def cvar(
    returns: ArrayLike,
    level: ArrayLike,
    penalty: Penalty | None = None,
    support: Set | None = None,
    *,
    decisions: Set | None = None,
    sample_weight: ArrayLike | None = None,
    riskless: Sequence[Any] | None = None,
    **limits: Unpack[Limits],
) -> Model:
    """The conditional value at risk of the portfolio's loss: its mean in the worst `1 - level` of cases.

    Args:
        returns: As for `portfolio`.
        level: The confidence level, such as 0.95.
        penalty: As for `portfolio`.
        support: Likewise.
        decisions: Likewise.
        sample_weight: Likewise.
        riskless: Likewise.
        **limits: Likewise.

    Returns:
        The model, whose decision is the weights. Its `losses` and its audit each take the best
        threshold for the weights, so the mean of the losses is the conditional value at risk.

    Raises:
        ValueError: As `portfolio` does, and unless the level lies between 0 and 1.
    """
    xp, level = checks.host(checks.as_float(level, "level", 0))
    inside = checks.require(
        (level > 0) & (level < 1), "level must lie between 0 and 1, as 0.95 does."
    )
    market = _market(returns, penalty, support, decisions, sample_weight, riskless, limits)
    evaluation = conditional_value_at_risk(market.loss, xp.where(inside, level, np.nan))
    region = Product(market.region & Reals(len(market.loss) - 1), Reals(1))
    return replace(market.model(ThresholdModel, evaluation, region), hidden=1)


@precise
def markowitz(
    returns: ArrayLike,
    risk_aversion: ArrayLike,
    *,
    sample_weight: ArrayLike | None = None,
    **limits: Unpack[Limits],
) -> ConeProgram:
    """The mean-variance baseline: maximise `μ·x - risk_aversion xᵀΣx / 2`, less any fees.

    Args:
        returns: One row for each period. `μ` and `Σ` are the maximum-likelihood estimates.
        risk_aversion: A number that is not negative.
        sample_weight: A weight for each period, as for `Model`.
        **limits: As for `portfolio`. With none, the weights lie on the simplex.

    Returns:
        A program for `jaxrs.solve`, whose `x` is the weights.

    Raises:
        ValueError: If the data are not finite, or the risk aversion or a weight is negative.
    """
    names, given, returns = labels.names_of(returns), returns, as_samples(returns, "returns")
    aversion = losses.Exponential(checks.as_float(risk_aversion, "risk_aversion", 0)).a
    count, n = returns.shape
    weights = as_weights(np.ones(count) if sample_weight is None else sample_weight, given)
    mandate, region = _mandate(n, names, None, limits)
    fees = np.zeros(0) if mandate is None else mandate.fees()
    xp, returns, weights, aversion, fees = checks.host(returns, weights, aversion, fees)
    mean = weights @ returns
    centred = returns - mean[None]
    curvature = xp.pad(aversion * (centred.T * weights[None]) @ centred, (0, fees.size))
    A, b, cones = region.constraints(n + fees.size)
    return replace(ConeProgram(A, b, xp.append(-mean, fees), curvature, cones), hidden=fees.size)
