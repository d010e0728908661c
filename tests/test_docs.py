"""The manual's Python examples run, each page's in one namespace. Its commands run in `cli/`."""

import doctest
import importlib
import inspect
import re
import runpy

import numpy as np
import pytest

import jaxrs
from tests.manual import PAGES, examples
from tests.support import ROOT, close, slow, solved


@pytest.mark.parametrize(
    "page", slow([page for page in PAGES if examples(page, "python")], but=["README.md"])
)
def test_python_examples(page, tmp_path, monkeypatch, capsys):
    """A comment after a `print` gives the start of what that very call prints."""
    monkeypatch.chdir(tmp_path)
    said = {}

    def record(*values, sep=" "):
        said[inspect.currentframe().f_back.f_lineno] = sep.join(map(str, values))
        print(*values)

    namespace = {"print": record}
    for code in examples(page, "python"):
        exec(code, namespace)
        printed = capsys.readouterr().out
        assert "nan" not in printed
        for line, promised in enumerate(code.splitlines(), 1):
            if found := re.match(r"print\(.*\)  # (.*)$", promised):
                assert said[line].startswith(found[1]), printed


def test_docstring_examples():
    paths = [path for path in (ROOT / "jaxrs").rglob("*.py") if ">>>" in path.read_text()]
    for path in paths:
        module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
        failed, attempted = doctest.testmod(module, extraglobs={"jaxrs": jaxrs})
        assert attempted and not failed, path
    assert paths


def test_links_resolve():
    for page, content in PAGES.items():
        for target in re.findall(r"\]\((?!http)([^)#]+)", content):
            assert (ROOT / ("" if page == "README.md" else "docs") / target).exists(), target


def example(name):
    return runpy.run_path(str(ROOT / f"examples/{name}.py"))


@pytest.mark.slow
def test_cvar_example():
    script = example("cvar")
    found = solved(script["main"]())
    outcomes = np.sort(-script["RETURNS"] @ found.x)
    assert (
        np.all(np.array([outcomes.mean(), outcomes[-6:].mean()]) <= script["TARGETS"])
        and found.k.min() > 0
    )


@pytest.mark.slow
def test_newsvendor_example():
    script = example("newsvendor")
    best, found = map(solved, script["main"]())
    orders, z0, k = found.x, best.value, found.k
    demands, cost, price = (script[name] for name in ("DEMANDS", "COST", "PRICE"))
    # Each product's best order on the samples is one of its demands.
    losses = cost * demands - price * np.minimum(demands[:, None], demands[None]).mean(axis=1)
    close(z0, losses.min(axis=0).sum(), rtol=1e-4)
    assert 0 < k <= price.max() * (1 + 1e-4) and np.all(orders > 0)


@pytest.mark.slow
def test_logistic_regression_example():
    script = example("wasserstein_logistic")
    cp, features, labels = pytest.importorskip("cvxpy"), script["FEATURES"], script["LABELS"]
    slope, intercept = cp.Variable(features.shape[1]), cp.Variable()
    margins = cp.multiply(2.0 * labels - 1, features @ slope + intercept)
    loss = cp.mean(cp.logistic(-margins)) + script["RADIUS"] * cp.norm(slope)
    close(script["main"]().value, cp.Problem(cp.Minimize(loss)).solve(solver="CLARABEL"), rtol=1e-4)


@pytest.mark.slow
def test_walk_forward_example():
    script = example("walk_forward")
    found, earned = script["main"]()
    window, returns = script["WINDOW"], script["RETURNS"]
    last = script["decide"](returns[-window - 1 : -1])
    close(solved(found).x[-1], last.x, atol=1e-3)
    close(earned[-1], returns[-1] @ last.x, atol=1e-3)


@pytest.mark.slow
def test_training_through_a_layer_lowers_the_loss():
    before, after = example("train_through_layer")["main"](6)
    assert after < before - 0.002


@pytest.mark.slow
def test_learning_to_choose_three_of_ten(optimised):
    before, after = example("choose_three")["main"]()
    assert after < before / 4
