import json
import re

import numpy as np
import pandas as pd
import pytest

from jaxrs.cli import experiments, figures, market, report, study
from jaxrs.cli.main import main
from tests import manual
from tests.support import close


@pytest.mark.slow
def test_the_manuals_commands(tmp_path, monkeypatch, capsys):
    """The two files and the demo hold the same returns, so all three must agree."""
    pytest.importorskip("matplotlib")
    monkeypatch.chdir(tmp_path)
    returns = np.vstack([market.draw(7, 1), market.draw(60, 0)])
    table = pd.DataFrame(returns, pd.date_range("2015-01-01", periods=67, freq="MS", name="date"))
    table = table.rename(columns=lambda i: f"asset {i + 1}")
    (100 * table).to_csv("returns.csv")
    (1 + table).cumprod().to_csv("prices.csv.gz")
    printed = {}
    for words in manual.commands():
        assert main(words) == 0
        printed[words[1] if words[0] == "portfolio" else words[0]] = capsys.readouterr().out

    result = json.loads(printed["demo"])
    weights = list(result["weights"].values())
    close(sum(weights), 1, atol=1e-5)
    close(pd.read_csv("weights.csv").weight, weights, atol=1e-4)
    close(float(re.search(r"fragility k +(.*)", printed["returns.csv"])[1]), result["k"], rtol=1e-3)
    assert result["tau"] > result["z0"] and "Used 60 of 67 rows" in printed["returns.csv"]
    for picture in ("portfolio.png", "study/rules.png", "backtest.png"):
        assert (tmp_path / picture).read_bytes().startswith(b"\x89PNG")
    rules = pd.read_csv("study/rules.csv")
    assert (rules.dual <= rules.primal * (1 + 1e-5)).all()

    assert (
        main(
            [
                "demo",
                "--samples",
                "60",
                "--ridge",
                str(result["ridge"]),
                "--tau",
                repr(result["tau"]),
            ]
        )
        == 0
    )
    assert f"{result['k']:.6f}" in capsys.readouterr().out
    assert main(["demo", "--samples", "60", "--rule", "exact", "--tau", "-5"]) == 1
    assert f"Z0 = {result['z0']:.6g}" in capsys.readouterr().err


def test_errors_are_one_line(tmp_path, capsys):
    assert main(["portfolio", str(tmp_path / "absent.csv")]) == 1
    assert capsys.readouterr().err.count("\n") == 1
    for *command, flag, value in (
        ["portfolio", "x.csv", "--last", "0"],
        ["demo", "--seed", "1.5"],
        ["study", "--risk-aversion", "nan"],
    ):
        with pytest.raises(SystemExit, match="2"):
            main([*command, flag, value])
        (line,) = capsys.readouterr().err.splitlines()
        assert flag in line
    source = tmp_path / "returns.csv"
    source.write_text("a,b\n0.01,-0.02\n")
    assert main(["portfolio", str(source), "--output", str(source)]) == 1
    assert source.read_text() == "a,b\n0.01,-0.02\n"


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    weights = dict.fromkeys(["=1+1", "-x", "@a", "007", "MAR1", "Food"], 0.5)
    report.write_weights(tmp_path / "w.csv", {"weights": weights, "empirical_weights": weights})
    assert list(pd.read_csv(tmp_path / "w.csv").asset) == [
        "'=1+1",
        "'-x",
        "'@a",
        "'007",
        "'MAR1",
        "Food",
    ]


def test_the_markets_certainty_equivalent():
    sample, x = market.draw(400_000, 0), np.full(8, 1 / 8)
    close(
        market.certainty_equivalent(x, 3.0),
        -np.log(np.mean(np.exp(-3 * sample @ x))) / 3,
        atol=5e-4,
    )


def test_study_summary_and_pictures():
    pytest.importorskip("matplotlib")
    labels = [(name, np.nan, np.nan) for name in ("empirical", "Markowitz", "tuned")]
    labels += [("satisficing", g, m) for g in experiments.GAMMAS for m in experiments.MARGINS]
    rows = [
        (draw, 1.0, *label, draw + i * (1 + draw))
        for draw in (0, 1)
        for i, label in enumerate(labels)
    ]
    columns = ["draw", "risk_aversion", "portfolio", "gamma", "margin", "certainty_equivalent"]
    summary = study.summarise(pd.DataFrame(rows, columns=columns))
    close(
        summary[summary.portfolio == "Markowitz"][["gain", "interval"]],
        [[1.5, 12.706 / 2]],
        rtol=1e-4,
    )
    assert len(figures.portfolios(summary).axes) == 8


@pytest.mark.slow
def test_study_of_portfolios(tmp_path, monkeypatch):
    pytest.importorskip("matplotlib")
    monkeypatch.setattr(experiments, "_SAMPLES", 9)
    monkeypatch.setitem(experiments._TUNING, "steps", 0)
    size = ["--draws", "1", "--risk-aversion", "2.5"]
    assert main(["study", "--only", "portfolio", *size, "--output", str(tmp_path)]) == 0
    table = pd.read_csv(tmp_path / "portfolio.csv")
    assert len(table) == 20 and (table.solved == 1).all() and table["mean"].between(0, 0.16).all()


@pytest.mark.slow
def test_study_of_lot_sizing(tmp_path):
    pytest.importorskip("matplotlib")
    assert main(["study", "--only", "lot-sizing", "--nodes", "3", "--output", str(tmp_path)]) == 0
    assert set(pd.read_csv(tmp_path / "lot-sizing.csv").status) == {"SOLVED"}


@pytest.mark.parametrize("command", ["portfolio", "backtest"])
def test_a_table_that_would_not_fit_in_memory_is_refused_at_once(command, tmp_path, capsys):
    wide = np.random.default_rng(0).normal(0, 0.01, (62, 3000)).round(4)
    pd.DataFrame(wide, range(1950, 2012)).add_prefix("A").to_csv(
        tmp_path / "wide.csv", index_label="Year"
    )
    assert main([command, str(tmp_path / "wide.csv")]) == 1
    assert re.search(
        r"3000 assets would need about \d+ GB, and the limit is 4 GB", capsys.readouterr().err
    )
