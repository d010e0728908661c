"""Each linear system against a dense solve, and the sparse one under every transformation."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from jax.flatten_util import ravel_pytree

import jaxrs
from jaxrs import ConeProgram, Nonneg, losses, solve
from jaxrs.conic import scalings
from jaxrs.conic.program import lower
from jaxrs.conic.systems import general, kkt
from jaxrs.runtime import workers
from jaxrs.runtime.records import replace
from jaxrs.satisficing import question
from jaxrs.satisficing.lowering.lower import lower as lowered
from jaxrs.satisficing.rules import stages
from jaxrs_kernels import trees
from tests import planted
from tests.support import close, near, slow, solved

Z = np.random.default_rng(0).uniform(0, 1, (3, 3))


def of_program(kind):
    cones = [*planted.standard_cones(), jaxrs.SOC(9), jaxrs.SOC(6)]
    data = planted.planted(cones, 8, 0)[0]
    if kind != "dense":
        data |= {
            name: scipy.sparse.csr_array(data[name] * (np.abs(data[name]) > 0.3 * (name == "A")))
            for name in "AP"
        }
    return lower(replace(ConeProgram(**data, cones=cones), sparse=kind == "factorised"))[0]


def of_model(model):
    return stages.reformulate(lowered(model, question.satisfice(np.array(1.0)), "dual")).problem


PROBLEMS = {
    "dense": lambda: of_program("dense"),
    "sparse, made dense": lambda: of_program("sparse"),
    "conjugate gradients": lambda: of_program("sparse"),
    "sparse, factorised": lambda: of_program("factorised"),
    "dense arrow": lambda: of_model(jaxrs.models.regression(Z[:, :2], Z[:, 2], losses.Quadratic())),
    "nested arrow": lambda: of_model(
        jaxrs.models.portfolio(Z, 2.0, jaxrs.Budgeted(2), rule="dual")
    ),
    "network lift": lambda: of_model(
        jaxrs.models.lot_sizing(*Z[:2], Z, 2.0, demands=Z, rule="dual")
    ),
    "shared slopes": lambda: of_model(
        jaxrs.Model(jaxrs.MaxAffine(lambda x, z: x * z), Z, jaxrs.Simplex(3))
    ),
    "dense lift": lambda: of_model(
        jaxrs.Model(jaxrs.Composite(losses.LogSumExp(), lambda x, z: z[:2], rule="dual"), Z)
    ),
}


@pytest.mark.parametrize("name", slow(PROBLEMS, but=["sparse, factorised", "network lift"]))
def test_against_a_dense_solve(name, monkeypatch):
    if name == "conjugate gradients":
        monkeypatch.setattr(general, "CHOLESKY_LIMIT", 0)

    @jax.jit
    def both_ways():
        problem = PROBLEMS[name]()
        system, ones = problem.system, trees.filled(problem.b, 1.0)
        w, other = (trees.random_like(problem.b, jax.random.key(i)) for i in range(2))
        roots = []
        for cone, start, v, u in zip(problem.cones, ones, w, other, strict=True):
            # A metric as ADMM makes it, and then a weight as the derivative does.
            metric = cone.adapt(
                cone.metric(start), start, 0 * v, v, lambda t: 1 + t**2, lambda t: t
            )
            prepared = cone.prepare(metric)
            guess = cone.locate(prepared, u, cone.first_guess(u), True)
            roots.append(cone.spectral(prepared, u, guess)(lambda j: 0.5 + 2 * j).after(metric))
        shift = trees.filled(problem.c, 1e-12)
        rhs, unravel = ravel_pytree(trees.random_like(problem.c, jax.random.key(2)))
        A = jax.jacfwd(lambda v: trees.flat(scalings.apply(roots, system.matvec(unravel(v)))))(rhs)
        P = jax.jacfwd(lambda v: trees.flat(system.quadratic(unravel(v))))(rhs)
        return P + A.T @ A, rhs, trees.flat(system.factor(tuple(roots), shift)(unravel(rhs)))

    matrix, rhs, found = both_ways()
    near(found, np.linalg.solve(matrix, rhs), 1e-2 if name == "conjugate gradients" else 1e-7)


N = 600
STEPS = scipy.sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(N - 1, N))


def isotonic(target):
    return ConeProgram(STEPS, np.zeros(N - 1), -target, scipy.sparse.eye_array(N), [Nonneg(N - 1)])


@pytest.mark.slow
def test_the_sparse_factorisation_under_transformations_and_threads():
    targets = np.linspace(0, 20, N) + np.random.default_rng(0).normal(size=(4, N))
    expected = np.array([scipy.optimize.isotonic_regression(target).x for target in targets])
    assert isotonic(targets[0]).sparse
    with ThreadPoolExecutor(4) as pool:
        close(
            [solved(found).x for found in pool.map(lambda t: solve(isotonic(t)), targets)],
            expected,
            atol=1e-4,
        )

    batch = jax.jit(jax.vmap(jax.value_and_grad(lambda t: solve(isotonic(t)).x[300])))
    values, gradients = batch(targets)
    pooled = expected == expected[:, 300:301]  # each value is the mean of its own run
    close(values, expected[:, 300], atol=1e-4)
    close(gradients, pooled / pooled.sum(axis=1, keepdims=True), atol=1e-5)
    assert 0 < len(kkt._IDLE) <= workers.cores()

    traced = batch.trace(targets)
    assert "jaxrs_sparse_solve" in traced.lower().as_text()
    assert "jaxrs_sparse_solve" not in traced.lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs a process on one core")
def test_a_large_factorisation_needs_no_second_core():
    """A callback that waits for a copy of its arguments hangs when it holds the only thread."""
    code = """
import os; os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
import jax, jaxrs, numpy as np, scipy.sparse
jax.config.update("jax_enable_x64", True)
eye, point = scipy.sparse.eye_array(100_001), np.cos(np.arange(100_001))
found = jaxrs.solve(jaxrs.ConeProgram(-eye, 0 * point, -point, eye, [jaxrs.Nonneg(point.size)]))
assert found.status == 0 and np.abs(found.x - np.maximum(point, 0)).mean() < 1e-4
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=600)


def test_the_choice_follows_the_fill():
    def sparse(A):
        return ConeProgram(
            A, np.ones(A.shape[0]), np.ones(A.shape[1]), cones=[Nonneg(A.shape[0])]
        ).sparse

    line = scipy.sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(119, 120))
    assert sparse(
        scipy.sparse.vstack(
            [scipy.sparse.kron(line, np.eye(120)), scipy.sparse.kron(np.eye(120), line)]
        )
    )
    assert not sparse(line) and not sparse(scipy.sparse.csr_array(np.ones((600, 300))))
    assert not sparse(scipy.sparse.random_array((40_000, 20_000), density=4e-4, rng=0))


@pytest.mark.slow
def test_without_the_sparse_factorisation_another_system_serves(monkeypatch):
    monkeypatch.setitem(sys.modules, "qdldl", None)
    target = np.linspace(0, 20, N) + np.random.default_rng(1).normal(size=N)
    close(
        solved(solve(isotonic(target))).x, scipy.optimize.isotonic_regression(target).x, atol=1e-4
    )
