"""One use of each dependency. `make test-oldest` runs this at their lower bounds."""

import io
import json

import cvxpy as cp
import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import jaxrs
from jaxrs.cli.main import main
from jaxrs.cvxpy import Layer, Solver
from jaxrs.sklearn import SatisficingRegressor
from tests.support import close, solved

pytestmark = pytest.mark.slow
RETURNS = np.random.default_rng(0).normal(0.01, 0.05, (24, 3)).round(4)


@pytest.mark.parametrize("kind", ["csv", "xlsx", "parquet"])
def test_files(kind, tmp_path, capsys):
    months = [
        f"{month} {year}" for year in range(2015, 2021) for month in ("März", "Juni", "Okt", "Dez")
    ]
    table, path = pd.DataFrame(RETURNS, months, list("abc"))[::-1], tmp_path / f"returns.{kind}"
    getattr(table.rename_axis("Date"), f"to_{kind.replace('xlsx', 'excel')}")(path)
    assert main(["read", str(path)]) == 0
    close(pd.read_csv(io.StringIO(capsys.readouterr().out), index_col=0), RETURNS, atol=1e-12)


def test_the_demo_with_a_picture(tmp_path, capsys):
    assert main(["demo", "--rule", "exact", "--json", "--plot", str(tmp_path / "demo.png")]) == 0
    assert json.loads(capsys.readouterr().out)["status"] == "SOLVED"
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


def test_the_papers_rule():
    model = jaxrs.models.portfolio([[0.1]], 1.0, support=jaxrs.Box(-0.5, 0.5), rule="dual")
    close(solved(jaxrs.satisfice(model, 0.2)).k, (np.expm1(0.5) - 0.2) / 0.6, rtol=1e-4)


def test_a_sparse_factorisation():
    eye, point = scipy.sparse.eye_array(6000), np.cos(np.arange(6000))
    program = jaxrs.ConeProgram(-eye, 0 * point, -point, eye, [jaxrs.Nonneg(6000)])
    assert program.sparse
    close(solved(jaxrs.solve(program)).x, np.maximum(point, 0), atol=1e-3)


def test_cvxpy():
    x, point = cp.Variable(2), cp.Parameter(2, value=[1.0, -1.0])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - point)), [x >= 0])
    close(problem.solve(solver=Solver()), 1, rtol=1e-5)
    layer = Layer(problem, [point], [x])
    close(jax.grad(lambda p: layer(p)[0].sum())(point.value), [1, 0], atol=1e-5)


def test_an_estimator():
    y = RETURNS @ [1.0, -2.0, 0.0] + np.cos(np.arange(24)) / 1e3
    close(SatisficingRegressor(steps=1).fit(RETURNS, y).coef_, [1, -2, 0], atol=0.05)
