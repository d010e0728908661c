"""Rebalancing through time, each time on the past alone."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd
from jax.typing import ArrayLike

from jaxrs import models
from jaxrs.backtesting import calendar, summary
from jaxrs.conic.solve import solve
from jaxrs.models.mandate import ConflictError, Limits, numbers
from jaxrs.runtime import checks, workers
from jaxrs.runtime.progress import bar
from jaxrs.runtime.status import UnsolvedError, require_solved
from jaxrs.satisficing import labels
from jaxrs.satisficing.model import Model
from jaxrs.satisficing.penalties import Penalty
from jaxrs.satisficing.solving import empirical, satisfice
from jaxrs.tuning.tuner import RIDGE, tune

STRATEGIES = ("satisficing", "empirical", "markowitz", "equal")


@dataclasses.dataclass(frozen=True, repr=False)
class Backtest:
    """What each strategy held and earned.

    Attributes:
        returns: A row for each period after the first window and a column for each strategy, net of fees.
        weights: For each strategy, a table of what it held as each of those periods began.
        summary: A row for each strategy, with yearly figures. `difference` is its certainty equivalent
            less that of satisficing, and `difference_low` and `difference_high` bound a 95% interval.
        failures: The period, the strategy and the reason of each rebalancing that kept its weights.
        targets: The target `tau`, the empirical optimum `z0` and the fragility `k` at each rebalancing
            of satisficing.
    """

    returns: pd.DataFrame
    weights: dict[str, pd.DataFrame]
    summary: pd.DataFrame
    failures: pd.DataFrame
    targets: pd.DataFrame | None = None

    def __repr__(self) -> str:
        first, last = self.returns.index[[0, -1]]
        heading = f"Backtest of {len(self.returns)} periods, {first} to {last}, {len(self.failures)} failures"
        return f"{heading}\n{self.summary.T.round(4)}"


def _checked(table: Any, window: int) -> pd.DataFrame:
    values = np.asarray(checks.as_float(table, "table", 2))
    table = table if labels.is_table(table) else pd.DataFrame(values)
    if len(table) <= window:
        raise ValueError(
            f"The table has {len(table)} rows, which leaves none after a window of {window}."
        )
    if len(bad := np.argwhere(~np.isfinite(values) | (values < -1))):
        (row, column), hint = bad[0], "Fill in or cut out a gap, and give returns as fractions."
        raise ValueError(
            f"The table holds {values[row, column]} for {table.columns[column]!r} at {table.index[row]}. {hint}"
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

    `choose(row, held)` gives the new weights. What they leave uninvested earns nothing. A fund that
    loses everything holds nothing from then on.
    """
    weights, earned, traded = np.zeros_like(values), np.zeros(len(values)), 0.0
    for row in range(starts.start, len(values)):
        wanted = choose(row, held) if row in starts else held
        trades, gross = np.abs(wanted - held), wanted @ values[row]
        weights[row], earned[row] = wanted, max(gross - cost @ trades, -1.0)
        traded += trades.sum()
        if earned[row] == -1:
            break
        held = wanted * (1 + values[row]) / (1 + gross)
    return weights[starts.start :], earned[starts.start :], traded


def backtest(
    table: Any,
    risk_aversion: float,
    window: int = 60,
    every: int = 1,
    *,
    margin: float | None = None,
    ridge: float = RIDGE,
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
        ridge: As for `tune`.
        penalty: As for `models.portfolio`.
        rule: Likewise.
        riskless: Likewise.
        folds: For the tuning.
        periods_per_year: By default it is found from the span of the dates.
        seed: For the bootstrap.
        progress: Whether to show a bar; by default, on a terminal.
        **limits: As for `models.portfolio`. Every strategy pays `cost`, which the optimisers spread
            over `every` periods. `previous` is what is held at the start. By default that is
            nothing, so the first purchase pays its fee and has no limit on its turnover.

    Returns:
        A `Backtest`. A rebalancing that fails keeps the weights held, and is among its `failures`.

    Raises:
        ValueError: If the table has a gap, is out of order or is too short, or the limits conflict.
        RuntimeError: If a first purchase fails, so that there are no weights to keep.
    """
    window, every = checks.as_count(window, "window", 2), checks.as_count(every, "every")
    table = _checked(table, window)
    values, names, n = table.to_numpy(), tuple(table.columns), table.shape[1]
    per_year = calendar.periods_per_year(table.index, periods_per_year)
    checks.require(margin is None or margin >= 0, "margin must not be negative.")
    build = functools.partial(models.portfolio, penalty=penalty, rule=rule, riskless=riskless)

    def each_asset(name: str) -> np.ndarray:
        given = limits.get(name)
        return np.asarray(numbers(0.0 if given is None else given, name, n, names))

    invested, turnover = limits.get("previous") is not None, limits.get("turnover")
    # Mistakes are found here, once. Later, a conflict only means that the weights have drifted.
    first: Any = {**limits, **({} if invested else {"previous": np.zeros(n), "turnover": None})}
    build(table.iloc[:window], risk_aversion, **first)
    start, cost = each_asset("previous"), each_asset("cost")
    trading = bool(cost.any()) or turnover is not None
    starts, failures, weights, returns, traded = range(window, len(table), every), [], {}, {}, {}
    targets = np.full((len(table), 3), np.nan)

    def satisficing(model: Model) -> tuple[Any, Any, Any]:
        """The answer, its target and `Z0`."""
        if margin is None:
            tuned = tune(model, folds, shuffle=False, ridge=ridge, progress=False)
            return tuned, tuned.tau, tuned.z0
        plain = empirical(model)
        require_solved(plain.status, "The empirical problem")
        tau = float(plain.value) + margin
        return satisfice(model, tau, ridge=ridge), tau, plain.value

    def optimised(strategy: str, row: int, held: np.ndarray) -> ArrayLike:
        past = table.iloc[row - window : row]
        own: dict[str, Any] = {**first, "previous": held, "cost": None, "turnover": None}
        if trading:
            own |= {"cost": cost / every, "turnover": turnover if invested or held.any() else None}
        found: Any
        if strategy == "markowitz":
            found = solve(models.markowitz(past, risk_aversion, **own))
        elif strategy == "empirical":
            found = empirical(build(past, risk_aversion, **own))
        else:
            found, tau, z0 = satisficing(build(past, risk_aversion, **own))
        require_solved(found.status, "The solve")
        if strategy == "satisficing":
            targets[row] = tau, z0, found.k
        return found.x

    def attempt(strategy: str, row: int, held: np.ndarray) -> np.ndarray | None:
        try:
            wanted = np.full(n, 1 / n) if strategy == "equal" else optimised(strategy, row, held)
            return np.asarray(wanted)
        except (UnsolvedError, ConflictError) as error:
            if row == window and not held.any():
                raise UnsolvedError(f"The first purchase of {strategy} failed. {error}") from None
            failures.append((row, strategy, str(error)))
            return None
        finally:
            shown.update()

    def walked(strategy: str) -> tuple[np.ndarray, np.ndarray, float]:
        # Without fees or a limit on trades, no rebalancing depends on the one before.
        ahead = workers.each(lambda row: attempt(strategy, row, start), () if trading else starts)

        def choose(row: int, held: np.ndarray) -> np.ndarray:
            wanted = attempt(strategy, row, held) if trading else next(ahead)
            return held if wanted is None else wanted

        with contextlib.closing(ahead):
            return _walk(values, starts, start, cost, choose)

    with bar(len(starts) * len(STRATEGIES), "back-testing", progress) as shown:
        for strategy in STRATEGIES:
            held, returns[strategy], traded[strategy] = walked(strategy)
            weights[strategy] = pd.DataFrame(held, table.index[window:], table.columns)
    # What was solved ahead of a ruin never took place.
    alive = {name: np.append(np.ones(window), held.any(axis=1)) for name, held in weights.items()}
    targets[alive["satisficing"] == 0] = np.nan
    failed = [(table.index[r], name, why) for r, name, why in sorted(failures) if alive[name][r]]
    earned = pd.DataFrame(returns, table.index[window:])
    return Backtest(
        earned,
        weights,
        summary.summarise(earned, pd.Series(traded), float(risk_aversion), per_year, seed),
        pd.DataFrame(failed, columns=["period", "strategy", "reason"]),
        pd.DataFrame(targets, table.index, ["tau", "z0", "k"]).iloc[window::every],
    )
