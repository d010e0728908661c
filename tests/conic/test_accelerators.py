"""What can be shown for a GPU without one: everything lowers, and nothing calls the host."""

import re

import jax
import numpy as np
import pytest

import jaxrs
from jaxrs_kernels import loops
from tests import planted
from tests.support import close, solved


def lowered_for_cuda(function, argument):
    """Solve, `vmap` and `grad` in one program."""
    traced = jax.jit(jax.vmap(jax.value_and_grad(function))).trace(np.stack([argument] * 2))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    targets = set(re.findall(r"custom_call @(\w+)", text))
    assert targets and all(target.startswith("cu") for target in targets), targets
    assert "callback" not in text
    products = re.findall(r"stablehlo.dot_general.*", text)
    assert products and all("HIGHEST" in product for product in products)
    return text


@pytest.mark.slow
@pytest.mark.parametrize("method", ["admm", "pdhg"])
def test_every_cone(method):
    # The scalar losses share one kernel, and so do the others.
    cones = [*planted.standard_cones(), planted.scalar_cones()[-1], planted.vector_cones()[0]]
    data, _ = planted.planted(cones, 4, 0)

    def first(b):
        return jaxrs.solve(jaxrs.ConeProgram(**{**data, "b": b}, cones=cones), method).x[0]

    lowered_for_cuda(first, data["b"])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["admm", "pdhg"])
def test_portfolio(method):
    model = jaxrs.models.portfolio(
        np.random.default_rng(0).normal(size=(6, 3)), 1.0, jaxrs.Budgeted(2), rule="dual"
    )
    lowered_for_cuda(lambda tau: jaxrs.satisfice(model, tau, method=method).x[0], 1.0)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["admm", "pdhg"])
def test_an_accelerators_block_gives_the_same_answers(method):
    """Its fixed loops run here on the CPU."""
    cones = [jaxrs.Nonneg(6), jaxrs.Exp(), jaxrs.SOC(3)]
    data, (x, _, _) = planted.planted(cones, 5, 0)
    clash = {
        "A": np.vstack([-data["A"][1], data["A"][1:]]),
        "b": np.append(-data["b"][1] - 1, data["b"][1:]),
    }
    with loops.known_platform("other"):
        solve = jax.jit(lambda program, limit: jaxrs.solve(program, method, max_iter=limit))
        close(solved(solve(jaxrs.ConeProgram(**data, cones=cones), 20_000)).x, x, atol=1e-3)
        assert solve(jaxrs.ConeProgram(**data, cones=cones), 5).iterations == 5
        assert (
            solve(jaxrs.ConeProgram(**data | clash, cones=cones), 20_000).status
            == jaxrs.Status.INFEASIBLE
        )
