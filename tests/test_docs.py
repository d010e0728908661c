"""The manual's Python examples run, each page's in one namespace. Its commands run in `cli/`."""

import doctest
import importlib
import re
import runpy

import pytest

import jaxrs
from tests.manual import PAGES, examples
from tests.support import ROOT


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page, "python")])
def test_python_examples(page, tmp_path, monkeypatch, capsys, request):
    """A comment after a `print` gives the start of what it prints."""
    if page in ("README.md", "derivatives.md"):  # they share the portfolio tests' compilations
        request.getfixturevalue("optimised")
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for code in examples(page, "python"):
        exec(code, namespace)
        printed = capsys.readouterr().out
        assert "nan" not in printed
        for promised in re.findall(r"^print\(.*\)  # (.*)$", code, re.MULTILINE):
            assert any(line.startswith(promised) for line in printed.splitlines()), printed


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


def test_training_through_a_layer_lowers_the_loss():
    before, after = runpy.run_path(str(ROOT / "examples/train_through_layer.py"))["main"](6)
    assert after < before - 0.002
