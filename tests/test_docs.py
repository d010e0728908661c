"""Every example in the manual runs. A page's examples share a namespace."""

import re
import runpy
import shlex

import pytest

from jaxrs.cli.main import parser
from tests.support import ROOT

PAGES = {
    page.name: page.read_text() for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page], re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page, "python")])
def test_python_examples(page, tmp_path, monkeypatch, capsys):
    """A comment after a `print` gives the start of what it prints."""
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for code in examples(page, "python"):
        exec(code, namespace)
        printed = capsys.readouterr().out
        assert "nan" not in printed
        for promised in re.findall(r"^print\(.*\)  # (.*)$", code, re.MULTILINE):
            assert any(line.startswith(promised) for line in printed.splitlines()), printed


def test_commands_parse_and_links_resolve():
    lines = [line for page in PAGES for code in examples(page, "sh") for line in code.splitlines()]
    commands = [shlex.split(line, comments=True) for line in lines if line.startswith("jaxrs ")]
    assert commands and all(parser().parse_args(words[1:]).run for words in commands)
    for page, content in PAGES.items():
        for target in re.findall(r"\]\((?!http)([^)#]+)", content):
            assert (ROOT / ("" if page == "README.md" else "docs") / target).exists(), target


def test_training_through_a_layer_lowers_the_loss():
    before, after = runpy.run_path(str(ROOT / "examples/train_through_layer.py"))["main"](12)
    assert after < before - 0.005
