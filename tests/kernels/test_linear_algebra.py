import jax.numpy as jnp
import numpy as np
import pytest

from jaxrs_kernels import blocks, krylov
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


def test_jacobi_rotations_find_singular_values():
    matrices = np.random.default_rng(1).normal(size=(50, 3, 3))
    rows = blocks.batch_first(
        blocks.orthogonalise_rows(blocks.batch_last(jnp.asarray(matrices)), 5)
    )
    close(-np.sort(-np.linalg.norm(rows, axis=2)), np.linalg.svd(matrices)[1], rtol=1e-9)


def test_conjugate_residuals_across_restarts():
    random = np.random.default_rng(2)
    matrix, rhs = np.eye(40) + 0.1 * random.normal(size=(40, 40)), random.normal(size=40)

    def operator(v, is_rhs):
        return jnp.where(is_rhs, v, matrix @ v)

    found = krylov.conjugate_residuals(operator, jnp.asarray(rhs), 1e-11, 8, 20)
    close(found, np.linalg.solve(matrix, rhs), atol=1e-9)


def test_lanczos_brackets_the_largest_eigenvalue():
    values = jnp.linspace(0.0, 2.0, 3000)
    lower, upper = krylov.largest_eigenvalue(lambda v: values * v, values)
    assert 1.99 < lower <= 2 <= upper < 2.05
