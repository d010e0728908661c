"""`make gpu`, at its small sizes."""

import json

import numpy as np
import pytest

from bench import gpu, gpu_rows

NAME = "PDHG in float32, 16,384 Markowitz portfolios"


@pytest.mark.slow
def test_a_right_row_passes_and_a_spoiled_one_is_an_error(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(gpu, "REPORT", tmp_path / "gpu.json")
    (row,) = gpu.measurements([NAME], None)
    status, values = row["found"]

    def run(*answers):
        rows = [row | {"found": gpu_rows.Answers(*each)} if each else "failed" for each in answers]
        monkeypatch.setattr(gpu, "measurements", lambda names, table: iter(rows))
        gpu.main(None, [NAME] * len(rows))

    run((status, values))
    assert json.loads(gpu.REPORT.read_text())["rows"][NAME]["check"] == "right"
    for spoiled in ((status, values * 1.01), (status, values * np.nan), (status + 1, values), None):
        with pytest.raises(SystemExit, match="Not shown to be right"):
            run(spoiled)
    assert capsys.readouterr().out.count("WRONG") == 3
