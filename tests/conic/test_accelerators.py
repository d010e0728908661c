"""What can be shown for a GPU without one: everything lowers, and nothing calls the host."""

import re

import jax
import numpy as np
import pytest

import jaxrs
from tests import planted


def lowered_for_cuda(function, argument):
    """Solve, `vmap` and `grad` in one program."""
    traced = jax.jit(jax.vmap(jax.value_and_grad(function))).trace(np.stack([argument] * 2))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    targets = set(re.findall(r"custom_call @(\w+)", text))
    assert targets and all(target.startswith("cu") for target in targets), targets
    assert "callback" not in text
    return text


@pytest.mark.parametrize("method", ["admm", "pdhg"])
def test_every_cone(method):
    # The scalar losses share one kernel, and so do the others.
    cones = [*planted.standard_cones(), planted.scalar_cones()[-1], planted.vector_cones()[0]]
    data, _ = planted.planted(cones, 4, 0)

    def first(b):
        return jaxrs.solve(jaxrs.ConeProgram(**{**data, "b": b}, cones=cones), method).x[0]

    lowered_for_cuda(first, data["b"])


@pytest.mark.parametrize("method", ["admm", "pdhg"])
def test_portfolio(method):
    model = jaxrs.models.portfolio(
        np.random.default_rng(0).normal(size=(6, 3)), 1.0, jaxrs.Budgeted(2)
    )
    lowered_for_cuda(lambda tau: jaxrs.satisfice(model, tau, method=method).x[0], 1.0)
