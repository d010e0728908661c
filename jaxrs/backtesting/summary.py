"""The yearly figures of some series of returns, and how far their differences can be trusted."""

import numpy as np
import pandas as pd

_RESAMPLES, _LEVEL = 2000, 0.95


def certainty_equivalent(returns: np.ndarray, risk_aversion: float) -> np.ndarray:
    """The sure return of one period that is worth as much, along the first axis."""
    if risk_aversion == 0:
        return returns.mean(axis=0)
    losses = -risk_aversion * returns
    worst = losses.max(axis=0, keepdims=True)
    return -(worst[0] + np.log(np.exp(losses - worst).mean(axis=0))) / risk_aversion


def drawdown(returns: pd.DataFrame) -> pd.DataFrame:
    """How far wealth is below its highest so far, which starts at one."""
    wealth = (1 + returns).cumprod()
    return 1 - wealth / wealth.cummax().clip(lower=1)


def summarise(
    returns: pd.DataFrame, traded: pd.Series, risk_aversion: float, per_year: float, seed: int
) -> pd.DataFrame:
    """A row for each strategy. The differences are from the first.

    Their interval is that of a circular block bootstrap, with blocks of the cube root of the length.
    """
    count, values = len(returns), returns.to_numpy()
    block, random = max(1, round(count ** (1 / 3))), np.random.default_rng(seed)

    def differences(sample: np.ndarray) -> np.ndarray:
        equivalents = per_year * certainty_equivalent(sample, risk_aversion)
        return equivalents - equivalents[0]

    def resampled() -> np.ndarray:
        starts = random.integers(count, size=-(-count // block))
        return values[(starts[:, None] + np.arange(block)).ravel()[:count] % count]

    draws = [differences(resampled()) for _ in range(_RESAMPLES)]
    low, high = np.quantile(draws, [(1 - _LEVEL) / 2, (1 + _LEVEL) / 2], axis=0)
    volatility = returns.std() * per_year**0.5
    figures = {
        "annual_return": (1 + returns).prod().clip(lower=0) ** (per_year / count) - 1,
        "volatility": volatility,
        "sharpe_ratio": per_year * returns.mean() / volatility,
        "certainty_equivalent": per_year * certainty_equivalent(values, risk_aversion),
        "max_drawdown": drawdown(returns).max(),
        "turnover": traded * per_year / count,
        "difference": differences(values),
        "difference_low": low,
        "difference_high": high,
    }
    return pd.DataFrame(figures, returns.columns).assign(periods_per_year=per_year)
