"""Imports point one way."""

import re

from tests.support import ROOT

ORDER = ["runtime", "losses", "conic", "satisficing", "cvxpy", "models", "batching", "tuning"]
ORDER += ["backtesting", "plot", "sklearn", "cli"]


def test_no_layer_imports_a_higher_one():
    for path in (ROOT / "jaxrs").rglob("*.py"):
        layer = path.relative_to(ROOT / "jaxrs").parts[0].removesuffix(".py")
        if layer in ORDER:
            lines = re.findall(r"^\s*from jaxrs(?:\.(\w+)| import (.*))", path.read_text(), re.M)
            used = {name for package, names in lines for name in (package or names).split(", ")}
            assert used <= set(ORDER[: ORDER.index(layer) + 1]), path


def test_the_kernels_know_nothing_of_jaxrs():
    sources = [path.read_text() for path in (ROOT / "kernels").rglob("*.py")]
    assert sources and not any(re.search(r"(from|import) jaxrs\b", text) for text in sources)


def test_a_model_is_described_without_its_engines():
    drivers = {"solving.py", "audit.py"}
    for path in (ROOT / "jaxrs/satisficing").glob("*.py"):
        uses_one = re.search(r"jaxrs\.satisficing\.(rules|exact)", path.read_text())
        assert bool(uses_one) == (path.name in drivers), path


def test_an_engine_sees_no_class_of_the_users():
    described = r"jaxrs\.satisficing(\.| import .*\b)(sets|penalties|evaluations|model|recourse)\b"
    paths = [*ROOT.glob("jaxrs/satisficing/rules/*.py"), *ROOT.glob("jaxrs/satisficing/exact/*.py")]
    assert paths and not [path for path in paths if re.search(described, path.read_text())]
