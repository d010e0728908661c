"""Assertions and data that several test files share."""

import contextlib
import json
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxrs import Status

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"


def external(name):
    """A file of reference data that is not distributed with the project."""
    if not (SHARED / name).exists():
        pytest.skip(f"the external reference file {name} is absent")
    return SHARED / name


def reference(name):
    """Stored answers. The test is skipped where they are absent."""
    return json.loads(external(f"reference/{name}.json").read_text())


def portfolio_reference():
    """The paper's portfolios with their answers: the stored ones, or some that Clarabel solves."""
    if (SHARED / "reference/portfolio.json").exists():
        return reference("portfolio")
    return pytest.importorskip("bench.references").portfolios(6)


def slow(cases, but=()):
    """Parameters that the quick tier leaves out, but for some."""
    return [case if case in but else pytest.param(case, marks=pytest.mark.slow) for case in cases]


def close(actual, expected, rtol=0.0, atol=0.0):
    """Unlike NumPy's default, NaN fails."""
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol, equal_nan=False)


def near(actual, expected, relative):
    """Close in norm."""
    error = np.linalg.norm(np.ravel(actual) - np.ravel(expected))
    assert error <= relative * np.linalg.norm(expected), (actual, expected)


def solved(result):
    assert np.all(np.asarray(result.status) == Status.SOLVED), result
    return result


def central_difference(function, at, direction, step):
    ahead, behind = (
        function(jax.tree.map(lambda p, d, h=h: p + h * d, at, direction)) for h in (step, -step)
    )
    return (ahead - behind) / (2 * step)


@contextlib.contextmanager
def compilations():
    """A list that gets an entry for each compilation."""
    seen = []

    def listen(event, seconds, **about):
        if event.endswith("backend_compile_duration"):
            seen.append(about)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
