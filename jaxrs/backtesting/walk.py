"""Rebalancing through time, each time on the past alone."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd
from jax.typing import ArrayLike

from jaxrs import models
from jaxrs.backtesting import summary
from jaxrs.conic.solve import solve
from jaxrs.models.mandate import ConflictError, Limits
from jaxrs.runtime import checks, workers
from jaxrs.runtime.progress import bar
from jaxrs.runtime.status import require_solved
from jaxrs.satisficing import labels
from jaxrs.satisficing.penalties import Penalty
from jaxrs.satisficing.solving import empirical, satisfice
from jaxrs.tuning.tuner import tune

STRATEGIES = ("satisficing", "empirical", "markowitz", "equal")
_LONGEST_CLOSURE = 12  # days; a longer one, or a missed week, month or year, is a gap


@dataclasses.dataclass(frozen=True, repr=False)
class Backtest:
    """What each strategy held and earned.

    Attributes:
        returns: A row for each period after the first window and a column for each strategy, net of fees.
        weights: For each strategy, a table of what it held as each of those periods began.
        summary: A row for each strategy, with yearly figures. `difference` is its certainty equivalent
            less that of satisficing, and `difference_low` and `difference_high` bound a 95% interval.
        failures: The period, the strategy and the reason of each rebalancing that kept its weights.
    """

    returns: pd.DataFrame
    weights: dict[str, pd.DataFrame]
    summary: pd.DataFrame
    failures: pd.DataFrame

    def __repr__(self) -> str:
        first, last = self.returns.index[[0, -1]]
        heading = f"Backtest of {len(self.returns)} periods, {first} to {last}, {len(self.failures)} failures"
        return f"{heading}\n{self.summary.T.round(4)}"


def _checked(table: Any, window: int) -> pd.DataFrame:
    table = table if labels.is_table(table) else pd.DataFrame(np.asarray(table))
    values = np.asarray(checks.as_float(table, "table", 2))
    if len(table) <= window:
        raise ValueError(
            f"The table has {len(table)} rows, which leaves none after a window of {window}."
        )
    if len(bad := np.argwhere(~np.isfinite(values) | (values < -1))):
        (row, column), hint = bad[0], "Fill in or cut out a gap, and give returns as fractions."
        raise ValueError(
            f"The table holds {values[row, column]} for {table.columns[column]!r} at {table.index[row]}. {hint}"
        )
    if (dates := summary.as_dates(table.index)) is not None:
        days = np.diff(dates.to_numpy()) / np.timedelta64(1, "D")
        if (days <= 0).any():
            raise ValueError(
                f"The rows must be oldest first, but are not at {table.index[1 + np.argmin(days)]}."
            )
        if days.max() > max(1.7 * np.median(days), _LONGEST_CLOSURE):
            before, after = table.index[np.argmax(days) :][:2]
            raise ValueError(
                f"The table has a gap from {before} to {after}; fill it in, or test one side."
            )
    return pd.DataFrame(values, table.index, table.columns)


def _walk(
    values: np.ndarray,
    starts: range,
    held: np.ndarray,
    cost: np.ndarray,
    choose: Callable[..., Any],
) -> tuple[np.ndarray, np.ndarray, float]:
    """The weights and the net return of each period, and all that was traded.

    `choose(row, held)` gives the new weights. What they leave uninvested earns nothing.
    """
    weights, earned, traded = [], [], 0.0
    for row in range(starts.start, len(values)):
        wanted = choose(row, held) if row in starts else held
        trades, gross = np.abs(wanted - held), wanted @ values[row]
        weights.append(wanted)
        earned.append(gross - cost @ trades)
        held = wanted * (1 + values[row]) / (1 + gross) if gross > -1 else 0 * wanted
        traded += trades.sum()
    return np.array(weights), np.array(earned), traded


def backtest(
    table: Any,
    risk_aversion: float,
    window: int = 60,
    every: int = 1,
    *,
    margin: float | None = None,
    penalty: Penalty | None = None,
    rule: str = "auto",
    riskless: Sequence[Any] | None = None,
    folds: int = 3,
    periods_per_year: float | None = None,
    seed: int = 0,
    progress: bool | None = None,
    **limits: Unpack[Limits],
) -> Backtest:
    """Walk satisficing, the empirical portfolio, Markowitz's and equal weights through a table.

    Args:
        table: Returns as fractions, with a row for each period, oldest first, and no gaps.
        risk_aversion: As for `models.portfolio`. The certainty equivalent uses it too.
        window: How many past periods each rebalancing sees.
        every: The periods between rebalancings, over which the weights drift.
        margin: A fixed `τ - Z0`. By default each rebalancing tunes it, on folds in time order.
        penalty: As for `models.portfolio`.
        rule: Likewise.
        riskless: Likewise.
        folds: For the tuning.
        periods_per_year: By default it is found from the dates.
        seed: For the bootstrap.
        progress: Whether to show a bar; by default, on a terminal.
        **limits: As for `models.portfolio`. Every strategy pays `cost`, which the optimisers spread
            over `every` periods. `previous` is what is held at the start. By default that is
            nothing, so the first purchase pays its fee and has no limit on its turnover.

    Returns:
        A `Backtest`. A rebalancing that fails keeps the weights held, with a warning.

    Raises:
        ValueError: If the table has a gap or is too short, or the limits conflict.
    """
    window, every = checks.as_count(window, "window", 2), checks.as_count(every, "every")
    table = _checked(table, window)
    values, names, n = table.to_numpy(), tuple(table.columns), table.shape[1]
    per_year = periods_per_year or summary.frequency(summary.as_dates(table.index))
    checks.require(
        per_year > 0 and (margin is None or margin >= 0),
        "margin and periods_per_year must not be negative.",
    )
    build = functools.partial(models.portfolio, penalty=penalty, rule=rule, riskless=riskless)

    def each_asset(name: str) -> np.ndarray:
        given: Any = limits.get(name)
        return np.broadcast_to(
            0.0 if given is None else labels.matched(given, names, name), n
        ).astype(float)

    invested, turnover = limits.get("previous") is not None, limits.get("turnover")
    # Mistakes are found here, once. Later, a conflict only means that the weights have drifted.
    first: Any = {**limits, **({} if invested else {"previous": np.zeros(n), "turnover": None})}
    build(table.iloc[:window], risk_aversion, **first)
    start, cost = each_asset("previous"), each_asset("cost")
    trading = bool(cost.any()) or turnover is not None

    def optimised(strategy: str, row: int, held: np.ndarray) -> ArrayLike:
        past = table.iloc[row - window : row]
        own: dict[str, Any] = {**first, "previous": held, "cost": None, "turnover": None}
        if trading:
            own |= {"cost": cost / every, "turnover": turnover if invested or held.any() else None}
        found: Any
        if strategy == "markowitz":
            found = solve(models.markowitz(past, risk_aversion, **own))
        elif strategy == "satisficing" and margin is None:
            found = tune(build(past, risk_aversion, **own), folds, shuffle=False, progress=False)
        else:
            found = empirical(model := build(past, risk_aversion, **own))
            if strategy == "satisficing":
                require_solved(found.status, "The empirical problem")
                found = satisfice(model, float(found.value) + (margin or 0.0))
        require_solved(found.status, "The solve")
        return found.x

    starts, failures, weights, returns, traded = range(window, len(table), every), [], {}, {}, {}

    def attempt(strategy: str, row: int, held: np.ndarray) -> np.ndarray | None:
        try:
            return (
                np.full(n, 1 / n)
                if strategy == "equal"
                else np.asarray(optimised(strategy, row, held))
            )
        except (RuntimeError, ConflictError) as error:
            failures.append((row, strategy, str(error)))
            return None
        finally:
            shown.update()

    with (
        bar(len(starts) * len(STRATEGIES), "back-testing", progress) as shown,
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "The (columns|returns)")
        for strategy in STRATEGIES:
            # Without fees or a limit on trades, no rebalancing depends on the one before.
            ahead = workers.each(
                functools.partial(attempt, strategy, held=start), () if trading else starts
            )

            def choose(
                row: int, held: np.ndarray, strategy: str = strategy, ahead: Any = ahead
            ) -> np.ndarray:
                wanted = attempt(strategy, row, held) if trading else next(ahead)
                return held if wanted is None else wanted

            held, returns[strategy], traded[strategy] = _walk(values, starts, start, cost, choose)
            weights[strategy] = pd.DataFrame(held, table.index[window:], table.columns)
            ahead.close()
    failed = [(table.index[row], *rest) for row, *rest in sorted(failures)]
    if failed:
        warnings.warn(
            f"{len(failed)} rebalancings failed and kept their weights; see .failures.",
            stacklevel=2,
        )
    earned = pd.DataFrame(returns, table.index[window:])
    figures = summary.summarise(earned, pd.Series(traded), float(risk_aversion), per_year, seed)
    return Backtest(
        earned, weights, figures, pd.DataFrame(failed, columns=["period", "strategy", "reason"])
    )
