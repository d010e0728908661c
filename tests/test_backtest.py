import json

import numpy as np
import pandas as pd
import pytest

import jaxrs
from jaxrs.backtesting import calendar, summary, walk
from jaxrs.cli.main import main
from tests.support import close

DATES = pd.period_range("2020-01", periods=14, freq="M")
TABLE = pd.DataFrame(
    np.random.default_rng(0).normal(0.01, 0.05, (14, 3)).round(4), DATES, ["a", "b", "c"]
)
SETTINGS = {
    "window": 8,
    "every": 2,
    "margin": 0.002,
    "cost": 0.01,
    "bounds": (0, 0.6),
    "turnover": 0.2,
}


def test_equal_weights_by_hand():
    table = TABLE.copy()
    table.iloc[8:11] = [[0.2, 0.0, -0.2], [0.0, 0.1, 0.0], [0.03, 0.03, 0.03]]
    found = jaxrs.backtest(table, 4.0, **SETTINGS)
    close(
        found.weights["equal"].iloc[:3],
        np.array([[1, 1, 1], [1.2, 1, 0.8], [1, 1, 1]]) / 3,
        atol=1e-15,
    )
    trades = np.abs(np.array([1.2, 1.1, 0.8]) / 3.1 - 1 / 3).sum()
    close(found.returns["equal"].iloc[:3], [-0.01, 0.1 / 3, 0.03 - 0.01 * trades], atol=1e-15)
    for name in ("satisficing", "empirical", "markowitz"):
        held = found.weights[name].to_numpy()
        drifted = held[1] * (1 + table.iloc[9]) / (1 + held[1] @ table.iloc[9])
        assert held[::2].max() <= 0.6 + 1e-5 and np.abs(held[2] - drifted).sum() <= 0.2 + 1e-5
    assert found.failures.empty and "6 periods" in repr(found)


@pytest.mark.parametrize(
    "changes",
    [{}, pytest.param({"margin": None, "cost": 0, "turnover": None}, marks=pytest.mark.slow)],
)
def test_the_future_changes_no_earlier_weight(changes):
    other = TABLE.copy()
    other.iloc[10:] = -2 * other.iloc[10:]
    first, second = (jaxrs.backtest(table, 4.0, **SETTINGS | changes) for table in (TABLE, other))
    for name, held in first.weights.items():
        close(held.iloc[:3], second.weights[name].iloc[:3], atol=1e-5)
    assert not np.allclose(first.weights["empirical"].iloc[4], second.weights["empirical"].iloc[4])


def test_the_summary_by_hand():
    returns = pd.DataFrame({"first": [0.1, -0.2, 0.1, 0.2], "second": [0.11, -0.19, 0.11, 0.21]})
    found = summary.summarise(returns, pd.Series({"first": 3.0, "second": 1.0}), 2.0, 2, 0)
    spread, equivalent = 0.03**0.5 * 2**0.5, -np.log(np.mean(np.exp([-0.2, 0.4, -0.2, -0.4])))
    close(
        found.iloc[0, :6],
        [(1.1 * 0.8 * 1.1 * 1.2) ** 0.5 - 1, spread, 0.1 / spread, equivalent, 0.2, 1.5],
        rtol=1e-12,
    )
    close(found.iloc[1, 6:9], 0.02, rtol=1e-9)  # a sure gain, in every resample
    close(found.periods_per_year, 2)


DAYS = pd.bdate_range("2021-01-04", periods=261)
MONTHS = pd.date_range("1999-01-31", periods=41, freq="ME")
CALENDARS = {
    "months as numbers": (MONTHS.strftime("%Y%m").astype(int), 12),
    "months as text": (MONTHS.strftime("%m/%d/%Y"), 12),
    "first days, day first": ((MONTHS + pd.Timedelta(days=1)).strftime("%d.%m.%y"), 12),
    "named months": (MONTHS.strftime("%b-%y"), 12),
    "years and months": (pd.MultiIndex.from_arrays([MONTHS.year, MONTHS.month]), 12),
    "years": (pd.period_range("1921", "2020", freq="Y"), 1),
    "quarters": (pd.period_range("2001Q1", periods=9, freq="Q").astype(str), 4),
    "weekdays": (DAYS, 261),
    "a closure of 13 days": (DAYS.delete(range(100, 108)), 253),
    "Sunday to Thursday": (DAYS[:41] - pd.Timedelta(days=1), 261),
    "every third day": (pd.date_range("2021", periods=41, freq="3D"), 122),
    "summer time": (DAYS.tz_localize("America/New_York").astype(str), 261),
}


@pytest.mark.parametrize("name", CALENDARS)
def test_a_year_is_counted_from_the_span_and_time_runs_forward(name):
    index, count = CALENDARS[name]
    assert calendar.periods_per_year(index, None) == count
    for given in (None, count):
        with pytest.raises(ValueError, match="oldest first"):
            calendar.periods_per_year(index[::-1], given)


@pytest.mark.parametrize("start", [0, 100, 1000, 1850, 1900, 2020])
@pytest.mark.parametrize("kind", [int, float, str])
def test_a_slice_of_row_numbers_is_no_calendar(start, kind):
    table = pd.DataFrame(np.zeros((30, 2)), pd.RangeIndex(start, start + 30).astype(kind))
    with pytest.raises(ValueError, match="periods_per_year"):
        jaxrs.backtest(table, 4.0, 10)


def test_ruin_is_final():
    table = TABLE.assign(a=TABLE.a + 0.2, b=TABLE.b - 0.2)
    table.iloc[10] = [-0.5, 0.9, 0]
    found = jaxrs.backtest(table, 4.0, 8, margin=1e-3, bounds=(-1, 2), gross=3)
    close(found.returns.empirical[2:], [-1, 0, 0, 0])
    close(found.weights["empirical"][3:], 0)
    close(found.summary.loc["empirical", ["annual_return", "max_drawdown"]], [-1, 1])
    assert found.targets.tau.notna().tolist() == [True] * 3 + [False] * 3
    close((found.targets.tau - found.targets.z0)[:3], 1e-3, rtol=1e-9)


def test_a_fault_and_a_failed_first_purchase_are_raised(monkeypatch):
    def faulty(*arguments, **settings):
        raise RuntimeError("a fault of ours")

    with monkeypatch.context() as patch, pytest.raises(RuntimeError, match="of ours"):
        patch.setattr(walk, "satisfice", faulty)
        jaxrs.backtest(TABLE, 4.0, **SETTINGS, previous=np.full(3, 1 / 3))
    with pytest.raises(RuntimeError, match="first purchase .* UNBOUNDED"):
        jaxrs.backtest(TABLE, 0.0, 8, margin=1e-3, bounds=(None, None))


def test_the_command_refuses_a_blank_but_not_a_holiday_or_a_late_start(tmp_path, capsys):
    table, path = TABLE.copy(), tmp_path / "returns.csv"
    words = ["backtest", str(path), "--window", "8", "--margin", "0.002"]
    table.iloc[0, 0] = np.nan
    table.to_csv(path)
    assert main(words) == 0 and "at 12 periods a year" in capsys.readouterr().out
    table.iloc[11] = [-0.3, np.nan, -0.2]
    table.to_csv(path)
    assert main(words) == 1 and "b has no value at 2020-12" in capsys.readouterr().err


@pytest.mark.slow
def test_a_failure_keeps_the_weights_and_is_reported():
    table = TABLE.copy()
    table.iloc[9] = [9.0, 0, 0]  # which takes a weight further from its cap than one may trade
    found = jaxrs.backtest(table, 4.0, **SETTINGS | {"bounds": (0.25, 0.4)})
    assert found.failures.period[0] == DATES[10] and "turnover" in found.failures.reason[0]
    before = found.weights["empirical"].iloc[1] * [10, 1, 1]
    close(found.weights["empirical"].iloc[2], before / before.sum(), rtol=1e-6)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (TABLE.iloc[:8], "none after a window of 8"),
        (TABLE.drop(DATES[5]), "gap from 2020-05 to 2020-07"),
        (TABLE.replace(TABLE.iloc[3, 1], np.nan), "nan for 'b' at 2020-04"),
        (TABLE[::-1], "oldest first"),
        (TABLE.to_numpy(), "periods_per_year"),
    ],
)
def test_tables_that_cannot_be_walked(table, message):
    with pytest.raises(ValueError, match=message):
        jaxrs.backtest(table, 4.0, **SETTINGS)


def test_the_commands(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("returns.csv", index_label="date")
    limits = "--cost 0.01 --max-weight 0.6 --turnover 0.2".split()  # noqa: SIM905
    walk = [
        "backtest",
        "returns.csv",
        "--window",
        "8",
        "--every",
        "2",
        "--margin",
        "0.002",
        "--output",
        "out.csv",
        "--plot",
    ]  # noqa: SIM905
    assert main([*walk, *limits, "--json"]) == 0
    printed, found = json.loads(capsys.readouterr().out), jaxrs.backtest(TABLE, 4.0, **SETTINGS)
    close(pd.DataFrame(printed["summary"]).T, found.summary, atol=1e-6)
    close(pd.read_csv("out.csv", index_col=0), found.returns, atol=1e-7)
    assert (tmp_path / "backtest.png").exists() and main([*walk[:-1], *limits]) == 0
    assert "certainty equivalent" in capsys.readouterr().out

    one = "portfolio returns.csv --last 8 --rule exact --tau 0.02 --previous a=0.5,b=0.5".split()  # noqa: SIM905
    assert main([*one, *limits, "--output", "held.csv"]) == 0
    assert "The worst case moves" in " ".join(capsys.readouterr().out.split())
    assert main([*one[:-1], "held.csv", *limits[:-1], "0", "--json"]) == 0
    close(
        list(json.loads(capsys.readouterr().out)["weights"].values()),
        pd.read_csv("held.csv").weight,
        atol=1e-6,
    )
    assert main([*one, "--group", "a,z:0:1"]) == 1 and "names z" in capsys.readouterr().err
