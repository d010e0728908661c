"""The manual's pages, and the examples in them."""

import re
import shlex

from tests.support import ROOT

PAGES = {
    page.name: page.read_text() for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", PAGES[page], re.DOTALL)


def commands():
    """The arguments of every `jaxrs` command, each once."""
    lines = [line for page in PAGES for code in examples(page, "sh") for line in code.splitlines()]
    words = [tuple(shlex.split(line, comments=True)) for line in lines if line.startswith("jaxrs ")]
    return [list(command[1:]) for command in dict.fromkeys(words)]
