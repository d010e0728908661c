"""What can be shown for a GPU without one: everything lowers, and nothing calls the host."""

import re

import jax
import numpy as np
import pytest

import jaxrs
from jaxrs import batching
from jaxrs_kernels import blocks, loops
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
        np.random.default_rng(0).normal(0, 0.1, (6, 3)), 1.0, jaxrs.Budgeted(2), rule="dual"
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


@pytest.mark.slow
def test_every_product_of_the_public_interface_has_full_precision():
    models, losses = jaxrs.models, jaxrs.losses

    def scalar(z):
        limits = {"groups": [([0, 1], 0.1, 0.9)], "previous": z[0], "cost": 0.01, "gross": 2}
        model = models.portfolio(z, 2.0, sample_weight=z[:, 0] ** 2, **limits)
        found = jaxrs.satisfice(model, 1.0, ridge=0.1, check_derivative=True)
        others = jaxrs.audit(model, found.x, 1.0).k, model.losses(found.x), jaxrs.empirical(model).x
        return found, others, jaxrs.frontier(model, z[0]), jaxrs.robust(model, 0.1)

    def others(z):
        region = jaxrs.Polyhedron(z, z[:, 0] ** 2 + 9) & jaxrs.Box(-9, 9)
        stage = jaxrs.Recourse(np.ones((3, 1)), [1.0], lambda x, w: (z[:3] @ x) * w)
        two = [jaxrs.Model(stage, z, jaxrs.Simplex(3), region), models.cvar(z, 0.8)]
        squares = models.regression(z[:, :2], z[:, 2], losses.Quadratic())
        network = models.lot_sizing(z[0], z[1], z[:3], 9.0, demands=z)
        classes = models.classification(z, z[:, 0] > 0.5, losses.LogExp(), jaxrs.L2())
        scored = (
            [model.losses(z[0]) for model in (*two, squares, network)],
            classes.losses(z[:4, 0]),
        )
        return scored, jaxrs.satisfice(two, z[0, :2]), jaxrs.worst_case(squares, 0.1)

    def in_float32(z):
        projected = [jaxrs.project(cone, z[:, 0]) for cone in (jaxrs.PSD(3), jaxrs.SOC(6))]
        pieces = jaxrs.Model(jaxrs.MaxAffine(lambda x, w: (z @ x) * w[0]), z, jaxrs.Simplex(3))
        return projected, pieces.losses(z[0]), jaxrs.solve(models.markowitz(z, 1.0), "pdhg")

    def tuning(z):
        return jaxrs.tune(models.portfolio(z, 2.0), 2, steps=1)

    z = np.random.default_rng(0).uniform(size=(6, 3))
    for function in (scalar, others, in_float32, tuning):
        with jax.enable_x64(function is not in_float32), loops.known_platform("gpu"):
            whole = function if function is tuning else lambda z, f=function: jax.jvp(f, (z,), (z,))
            text = jax.jit(whole).trace(z).lower(lowering_platforms=("cuda",)).as_text()
        products = re.findall(r"stablehlo.dot_general.*", text)
        rounded = [product for product in products if "HIGHEST" not in product]
        assert products and not rounded, (function.__name__, rounded[:3])


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_a_factorisation_recovers_on_any_platform(platform):
    """The matrix is indefinite by 1e-9, as rounding may leave a stiff one."""
    matrix = np.ones((20, 20)) - 1e-9 * np.eye(20)
    with loops.known_platform(platform):
        root = jax.jit(lambda matrix: blocks.cholesky(matrix))(matrix)
    close(root @ root.T, matrix, atol=1e-6)


def portfolio_gradient(rule, assets):
    returns = np.random.default_rng(0).normal(0.01, 0.05, (100, assets))
    model = jaxrs.models.portfolio(returns, 2.0, jaxrs.Budgeted(3), rule=rule)
    return jax.grad(lambda tau: jaxrs.satisfice(model, tau).x[0])


@pytest.mark.slow
def test_a_derivative_holds_the_krylov_bases_of_one_group():
    def bases(members):
        with loops.known_platform("gpu"):
            traced = jax.jit(jax.vmap(portfolio_gradient("dual", 10))).trace(np.ones(members))
            text = traced.lower(lowering_platforms=("cuda",)).as_text()
        return set(re.findall(r"tensor<(\d+)x32x\d{5}xf64>", text))

    assert len(found := bases(4096)) == 1 and found == bases(65_536) and int(*found) < 1024


@pytest.mark.slow
def test_no_library_call_takes_the_members_in_turn():
    def fragility(returns):
        return jaxrs.satisfice(jaxrs.models.portfolio(returns, 2.0), 1.0).k

    with loops.known_platform("gpu"):
        traced = jax.jit(jax.vmap(fragility)).trace(np.zeros((2, 30, 40)))
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "cusolver_potrf" in text and not re.search("gesvd|orgqr", text)


def test_an_accelerators_chunk_follows_the_size_of_a_member():
    def outer(v):
        return jax.numpy.outer(v, v).sum()

    narrow, wide = (batching.accelerator_chunk(outer, (np.ones((5000, n)),)) for n in (10, 1000))
    assert narrow == 5000 and 200 <= wide < 2e9 / 8e6
