import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxrs_kernels import blocks, krylov, lapack, loops, symmetric
from tests.support import close


@pytest.mark.parametrize("order", [1, 3, 9, 20, 67])
def test_inverse_root(order):
    factors = np.random.default_rng(order).normal(size=(5, order, order + 2))
    matrices = factors @ factors.mT
    root = blocks.batch_first(blocks.inverse_root(blocks.batch_last(jnp.asarray(matrices))))
    close(root, np.linalg.inv(np.linalg.cholesky(matrices)), atol=1e-10)


@pytest.mark.parametrize("count", [0, 5, 13, 48, 167])
def test_sums_of_any_length(count):
    a, b = np.random.default_rng(count).normal(size=(2, count, 4, 3))
    close(blocks.dot(a, b), np.sum(a * b, axis=0), atol=1e-12)
    close(blocks.summed(a.swapaxes(0, 1), 1), np.sum(a, axis=0), atol=1e-12)


def test_cholesky_survives_a_singular_matrix():
    column = np.random.default_rng(0).normal(size=(30, 2))
    root = blocks.cholesky(jnp.asarray(column @ column.T))
    close(root @ root.T, column @ column.T, atol=1e-10)


@pytest.mark.parametrize("shape", [(32, 10), (35, 11), (12, 40), (149, 49), (40, 40), (34, 70)])
def test_an_accelerators_batch_has_the_planted_singular_values(shape):
    random, count = np.random.default_rng(3), min(shape)
    left, right = (np.linalg.qr(random.normal(size=(3, side, count)))[0] for side in shape)
    planted = np.stack([np.geomspace(1, 1e-12, count), np.ones(count), np.arange(count) < 4])
    matrices = (left * planted[:, None]) @ right.mT
    with loops.known_platform("gpu"):
        found = jax.jit(jax.vmap(lambda a: (*lapack.svd(a), lapack.complete_q(a))))(matrices)
    u, values, vt, q = map(np.asarray, found)
    close(values, planted, atol=1e-13)
    close((u * values[:, None]) @ vt, matrices, atol=1e-13)
    for rows in (u.mT[:2], vt[:2], q):
        close(rows @ rows.mT - np.eye(rows.shape[1]), 0, atol=1e-13)
    close(np.tril(q.mT @ matrices, -1), 0, atol=1e-13)


def test_jacobi_rotations_find_singular_values():
    matrices = np.random.default_rng(1).normal(size=(50, 3, 3))
    rows = blocks.batch_first(
        blocks.orthogonalise_rows(blocks.batch_last(jnp.asarray(matrices)), 5)
    )
    close(-np.sort(-np.linalg.norm(rows, axis=2)), np.linalg.svd(matrices)[1], rtol=1e-9)


@pytest.mark.parametrize("spread", [0.0, 1e-15, 1e-8, 1.0, 1e12])
def test_many_small_matrices_have_the_planted_eigenvalues(spread):
    random = np.random.default_rng(2)
    planted = 1 + spread * random.normal(size=(2, 40, 3))
    planted[0, 0] = 0.0
    bases = np.linalg.qr(random.normal(size=(2, 40, 3, 3)))[0]
    matrices, size = (bases * planted[..., None, :]) @ bases.mT, np.abs(planted).max()
    values, vectors = symmetric.eigen(symmetric.pack(matrices))
    close(np.sort(values), np.sort(planted), rtol=0, atol=1e-14 * size)
    close(symmetric.compose(values, vectors), matrices, rtol=0, atol=1e-14 * size)
    close(vectors @ vectors.mT, np.broadcast_to(np.eye(3), bases.shape), rtol=0, atol=1e-14)


def solve_regularised(values, vectors, rhs, epsilon=1e-3, solves=1, noise=0.0):
    """Solve with the matrix of these eigenvalues and eigenvectors, behind its shifted inverse."""
    exact, inverse = ((vectors * v) @ vectors.T for v in (values, 1 / (values + epsilon)))
    return krylov.solve_singular(
        lambda v: exact @ v, lambda v: inverse @ v, solves, jnp.asarray(rhs), noise
    )


@pytest.fixture
def basis():
    return np.linalg.qr(np.random.default_rng(2).normal(size=(120, 120)))[0]


@pytest.mark.parametrize(("epsilon", "solves"), [(1.0, 1), (10.0, 12)])
def test_a_linear_solve_across_restarts(basis, epsilon, solves):
    values = np.linspace(0.05, 2, 120)
    found = solve_regularised(values, basis, basis @ values, epsilon, solves)
    close(found @ basis, 1, atol=1e-9)


def test_a_linear_solve_resolves_tiny_singular_values_beside_a_null_space(basis):
    values = np.r_[np.zeros(10), np.geomspace(1e-8, 1e-4, 5), np.ones(105)]
    close(solve_regularised(values, basis, basis @ values) @ basis, values > 0, atol=1e-3)


def test_a_linear_solve_takes_singular_values_below_the_noise_for_zeros(basis):
    values = np.r_[np.geomspace(1e-10, 1e-9, 5), 1e-4, np.ones(114)]
    found = solve_regularised(values, basis, basis @ (values + 1e-8), noise=1e-6)
    close(found @ basis, values > 1e-6, atol=1e-3)


def test_a_linear_solve_leaves_out_what_has_no_answer(basis):
    values = np.r_[np.zeros(10), np.linspace(0.5, 2, 110)]
    close(solve_regularised(values, basis, basis @ (values + 0.1 * (values == 0))) @ basis,
          values > 0, atol=1e-5)  # fmt: skip


def test_an_unfinished_linear_solve_is_not_given_up_for_a_worse_one(basis):
    values = np.geomspace(1e-6, 1, 120)
    close(values * (solve_regularised(values, basis, basis.sum(1)) @ basis), 1, atol=0.05)


def test_a_broken_preconditioner_gives_nan_and_not_zero(basis):
    assert np.isnan(solve_regularised(np.ones(120), basis, basis[0], np.nan)).all()


@pytest.mark.parametrize("values", [[0.0], [0.0, 0.0], [3.0, 3.0, 1.0], [-5.0, -1e-9, -2.0]])
def test_lanczos_is_exact_in_a_small_space(values):
    values = jnp.array(values)
    close(krylov.largest_eigenvalue(lambda v: values * v, values), max(values), atol=1e-12)


def test_lanczos_brackets_the_largest_eigenvalue():
    values = jnp.linspace(0.0, 2.0, 3000)
    lower, upper = krylov.largest_eigenvalue(lambda v: values * v, values)
    assert 1.99 < lower <= 2 <= upper < 2.05
