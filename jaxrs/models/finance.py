"""Portfolios."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxrs import checks, losses
from jaxrs.conic.program import ConeProgram
from jaxrs.satisficing import sets
from jaxrs.satisficing.biaffine import from_array
from jaxrs.satisficing.evaluations import Composite
from jaxrs.satisficing.model import Model, as_samples
from jaxrs.satisficing.penalties import Penalty
from jaxrs.satisficing.sets import Set, Simplex


def portfolio(
    returns: ArrayLike,
    risk_aversion: ArrayLike,
    penalty: Penalty | None = None,
    support: Set | None = None,
    *,
    decisions: Set | None = None,
) -> Model:
    """Exponential disutility of the portfolio's loss `-x·z`, with one row of `returns` a period.

    By default the weights lie on the simplex, the penalty is `L1`, and every asset's support is the
    range of all the returns, widened by a tenth of itself on each side.
    """
    returns = as_samples(returns, "returns")
    n = returns.shape[1]
    argument = from_array(-np.diag(np.append(np.ones(n), 0.0))[None])
    return Model(
        Composite(losses.Exponential(risk_aversion), argument),
        returns,
        Simplex(n) if decisions is None else decisions,
        sets.around(returns, axis=None) if support is None else support,
        penalty,
    )


def markowitz(returns: ArrayLike, risk_aversion: ArrayLike) -> ConeProgram:
    """The mean-variance baseline: maximise `μ·x - risk_aversion xᵀΣx / 2` on the simplex.

    `μ` and `Σ` are the maximum-likelihood estimates. Pass the program to `jaxrs.solve`.
    """
    returns = as_samples(returns, "returns")
    aversion = losses.Exponential(checks.as_float(risk_aversion, "risk_aversion", 0)).a
    with jax.ensure_compile_time_eval():
        mean = jnp.mean(returns, axis=0)
        centred = returns - mean[None]
        A, b, cones = Simplex(mean.size)._constraints(mean.size)
        return ConeProgram(A, b, -mean, aversion * centred.T @ centred / len(returns), cones)
