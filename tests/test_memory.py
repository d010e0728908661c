"""What would not fit is refused before it is allocated or compiled, with its size and the limit."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxrs
import jaxrs.cvxpy
from jaxrs.sklearn import SatisficingRegressor
from tests.support import compilations

RANDOM = np.random.default_rng(0)


def newsvendor(n=1000):
    stage = jaxrs.Recourse(np.vstack([np.eye(n)] * 2), np.ones(n), lambda x, z: jnp.append(-x, -z))
    return jaxrs.Model(stage, RANDOM.uniform(5, 15, (30, n)), jaxrs.Box(np.zeros(n), 20))


def transport():
    x, z, y = cp.Variable(30), cp.Parameter(100), cp.Variable((30, 100), nonneg=True)
    problem = cp.Problem(cp.Minimize(x.sum() + y.sum()), [y.sum(1) <= x, y.sum(0) >= z])
    return jaxrs.cvxpy.model(problem, x, z, RANDOM.uniform(5, 15, (30, 100)))


def transport_as_matrices():
    flows = [-np.kron(np.eye(30), np.ones(100)), np.tile(np.eye(100), 30), np.eye(3000)]
    stage = jaxrs.Recourse(
        np.vstack(flows), np.ones(3000), lambda x, z: jnp.hstack([-x, z, jnp.zeros(3000)])
    )
    return jaxrs.Model(stage, RANDOM.uniform(5, 15, (30, 100)), jaxrs.Box(np.zeros(30), 99))


def wide():
    return scipy.sparse.eye_array(20_000, 200_000, format="csr"), np.arange(20_000.0)


def many_pieces():
    pieces = jaxrs.MaxAffine(lambda x, z: jnp.outer(x, z).ravel())
    return jaxrs.Model(pieces, np.ones((2, 500)), jaxrs.Simplex(500))


def network():
    model = jaxrs.models.lot_sizing(
        np.ones(100), 3.0, np.ones((100, 100)), 9.0, demands=np.ones((900, 100))
    )
    return jaxrs.satisfice(model, 1e3)


@pytest.mark.parametrize(
    "run",
    [
        newsvendor,
        transport,
        transport_as_matrices,
        lambda: SatisficingRegressor().fit(*wide()),
        lambda: jaxrs.models.regression(*wide(), jaxrs.losses.Huber(1.0)),
        lambda: jaxrs.Recourse(wide()[0], np.ones(200_000), None),
        many_pieces,
        network,
        lambda: jaxrs.models.lot_sizing(np.ones(1500), 3.0, np.ones((1500, 1500)), 9.0),
    ],
)
def test_it_is_refused_at_once(run, monkeypatch):
    monkeypatch.setenv("JAXRS_MEMORY_GB", "8")
    refusal = pytest.raises(
        ValueError, match=r"about [\d,.]+ GB of memory, and the limit is 8.0 GB"
    )
    with compilations() as seen, refusal:
        run()
    assert not seen


@pytest.mark.slow
def test_the_compilers_count_refuses_what_no_estimate_sees(monkeypatch):
    monkeypatch.setenv("JAXRS_MEMORY_GB", "0.01")
    program = jaxrs.ConeProgram(-np.eye(20), np.zeros(20), np.ones(20), cones=[jaxrs.Nonneg(20)])
    with pytest.raises(ValueError, match="This call would need"):
        jax.vmap(
            lambda c: jaxrs.solve(jaxrs.ConeProgram(program.A, program.b, c, cones=program.cones)).x
        )(np.ones((50_000, 20)))


@pytest.mark.slow
def test_a_wide_cvar_holds_no_square_for_each_sample():
    model = jaxrs.models.cvar(RANDOM.normal(0, 0.05, (250, 300)), 0.95)
    solve = jax.jit(lambda model: jaxrs.empirical(model).value).lower(model).compile()
    assert solve.memory_analysis().temp_size_in_bytes < 8 * 250 * 300**2 / 3
