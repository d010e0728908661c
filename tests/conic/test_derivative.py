import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO

import jaxrs
from jaxrs import ConeProgram, Nonneg, Status, Zero, losses, solve
from tests import planted
from tests.support import central_difference, close, near, solved


def direction_like(data, seed):
    random = np.random.default_rng(seed)
    direction = jax.tree.map(lambda v: random.normal(size=np.shape(v)), data)
    return {**direction, "P": direction["P"] + direction["P"].T}


@pytest.mark.slow
@pytest.mark.parametrize("method", ["admm", "pdhg"])
@pytest.mark.parametrize("family", planted.FAMILIES)
def test_central_differences(family, method):
    cones = planted.FAMILIES[family]()
    data, _ = planted.planted(cones, 12, 3)
    data, direction = jax.tree.map(jnp.asarray, data), direction_like(data, 0)

    def outputs(data, method, tol=None):
        found = solve(ConeProgram(**data, cones=cones), method, tol)
        return jnp.concatenate([found.x, found.y, found.s, found.objective[None]])

    expected = central_difference(lambda d: outputs(d, method, 1e-11), data, direction, 1e-5)
    near(jax.jvp(lambda d: outputs(d, method), (data,), (direction,))[1], expected, 1e-4)


@pytest.mark.slow
def test_parameters_of_cones():
    def x_and_value(parameters):
        a, delta, alpha, bend = parameters
        custom = losses.Custom(lambda w: jnp.exp(bend * w) + w**2)
        kinds = [losses.Exponential(a), losses.Huber(delta), custom]
        cones = [*map(jaxrs.Perspective, kinds), jaxrs.Power(alpha)]
        if not data:
            data.update(planted.planted(cones, 6, 0)[0])
        found = solve(ConeProgram(**data, cones=cones), tol=1e-10)
        return jnp.append(found.x, found.objective)

    data, at, direction = {}, jnp.array([0.7, 0.05, 0.6, 0.5]), jnp.array([1.0, -0.5, 0.8, 1.2])
    x_and_value(at)
    near(
        jax.jacrev(x_and_value)(at) @ direction,
        central_difference(x_and_value, at, direction, 1e-5),
        1e-4,
    )


@pytest.mark.slow
def test_stored_entries_of_sparse_data_and_diffcp():
    diffcp, sparse = pytest.importorskip("diffcp"), pytest.importorskip("scipy.sparse")
    cones = [Zero(1), Nonneg(4), jaxrs.SOC(4), jaxrs.PSD(3), jaxrs.Exp()]
    data, _ = planted.planted(cones, 8, 1, quadratic=False)
    A, change = BCOO.fromdense(data["A"]), np.random.default_rng(0).normal(size=data["A"].shape)

    def x(values):
        matrix = BCOO((values, A.indices), shape=A.shape)
        return solve(ConeProgram(matrix, data["b"], data["c"], cones=cones), tol=1e-10).x

    ours = jax.jvp(x, (A.data,), (change.ravel(),))[1]
    near(ours, central_difference(x, A.data, change.ravel(), 1e-5), 1e-4)
    sizes = {"z": 1, "l": 4, "q": [4], "s": [3], "ep": 1}
    *_, forward, _ = diffcp.solve_and_derivative(
        sparse.csc_matrix(data["A"]), data["b"], data["c"], sizes, mode="dense", eps=1e-11
    )
    near(ours, forward(sparse.csc_matrix(change), 0 * data["b"], 0 * data["c"])[0], 1e-4)


@pytest.mark.slow
def test_entropy_on_the_simplex():
    A = np.zeros((7, 4))
    A[0, :2], A[[1, 4], [2, 3]], A[[2, 5], [0, 1]] = 1, -1, -1

    def first(b):
        c = -jnp.array([0.6, b, 0.01, 0.01])
        return solve(
            ConeProgram(A, [1, 0, 0, 1, 0, 0, 1], c, cones=[Zero(1), *[jaxrs.Exp()] * 2])
        ).x[0]

    close(jax.grad(first)(0.58), -10.4994, rtol=1e-5)


@pytest.mark.slow
def test_logistic_loss_with_a_kink_to_second_order():
    A = np.array([[1, 0, 0], [0, -1, 0], [0, 0, 0], [1, 0, -1], [-1, 0, -1]])
    cones = [jaxrs.Perspective(losses.LogExp()), Nonneg(2)]

    def w(t):
        return solve(ConeProgram(A, [0, 0, 1, 0, 0], jnp.array([0, 1, t]), cones=cones)).x[0]

    t = 0.2
    (value, slope), (_, bend) = jax.jvp(jax.value_and_grad(w), (t,), (1.0,))
    close(value, np.log((1 - t) / t), rtol=1e-4)
    close([slope, bend], [-1 / (t * (1 - t)), (1 - 2 * t) / (t * (1 - t)) ** 2], rtol=1e-4)


@pytest.mark.slow
def test_least_eigenvalue_needs_no_linear_solve():
    C = np.array([[2.0, 0.7, -0.3], [0.7, 1.0, 0.5], [-0.3, 0.5, 3.0]])
    A, b = np.vstack([planted.svec(np.eye(3)), -np.eye(6)]), np.eye(7)[0]

    def program(c):
        return ConeProgram(A, b, c, cones=[Zero(1), jaxrs.PSD(3)])

    values, vectors = np.linalg.eigh(C)
    value, gradient = jax.value_and_grad(lambda c: solve(program(c)).objective)(planted.svec(C))
    close(value, values[0], rtol=1e-5)
    close(planted.smat(gradient), np.outer(vectors[:, 0], vectors[:, 0]), atol=1e-6)

    def text(pick):
        gradient = jax.jit(jax.grad(lambda c: pick(solve(program(c)))))
        return gradient.lower(planted.svec(C)).as_text()

    directions = "32x13xf64"  # the Krylov method's memory, by the variables and rows
    assert directions in text(lambda found: found.x[0])
    assert directions not in text(lambda found: found.objective)


def box_program(c, curvatures, lower=-1.0, upper=1.0):
    A, b = np.vstack([np.eye(5), -np.eye(5)]), jnp.repeat(jnp.array([upper, -lower]), 5)
    return ConeProgram(A, b, c, jnp.diag(curvatures), [Nonneg(10)])


def test_forward_and_reverse_agree():
    curvatures, free = np.geomspace(0.01, 100, 5), np.array([0.5, 2.0, -0.3, -3.0, 0.9])

    def x(c):
        return solve(box_program(c, curvatures)).x

    expected = np.diag(-(np.abs(free) < 1).astype(float) / curvatures)
    close(jax.jacfwd(x)(-free * curvatures), expected, atol=1e-6)
    close(jax.jit(jax.jacrev(x))(-free * curvatures), expected, atol=1e-6)


@pytest.mark.slow
def test_a_failed_member_has_no_derivative_and_spoils_none():
    def total(curvature, uppers):
        found = jax.vmap(
            lambda u: solve(box_program(jnp.zeros(5), curvature * jnp.ones(5), 1.0, u))
        )(uppers)
        terms = found.objective + found.x[:, 0]
        return jnp.sum(jnp.where(found.status == Status.SOLVED, terms, 0.0)), found.status

    uppers = jnp.array([2.0, 0.0, 3.0, jnp.nan])
    (shared, each), status = jax.grad(total, (0, 1), has_aux=True)(2.0, uppers)
    assert list(status) == [Status.SOLVED, Status.INFEASIBLE, Status.SOLVED, Status.INVALID_INPUT]
    close(shared, 5.0, rtol=1e-6)
    close(each, 0, atol=1e-6)


def test_a_non_unique_solution_gets_a_bounded_derivative_and_says_so():
    curvatures, c = np.array([1.0, 2, 0, 0, 4]), np.array([-0.5, 0.4, 0, 0, 1])
    jacobian = jax.jacfwd(lambda c: solve(box_program(c, curvatures)).x)(c)
    close(jacobian[curvatures > 0], -np.diag([1, 0.5, 0, 0, 0.25])[curvatures > 0], atol=1e-5)
    assert np.abs(jacobian).max() < 10
    unique, arbitrary = (
        solved(solve(box_program(c, curvatures), check_derivative=v)) for v in np.eye(5)[[0, 2]]
    )
    assert unique.derivative_residual < 1e-5 < 0.5 < arbitrary.derivative_residual


@pytest.mark.slow
def test_differentiating_leaves_the_value_as_it_is():
    def x(c):
        return solve(box_program(c, np.arange(1.0, 6))).x

    c = jnp.linspace(-3, 3, 5)
    close(jax.jvp(x, (c,), (c,))[0], x(c))


@pytest.mark.slow
def test_an_unfinished_solve_still_has_a_slope():
    """Under equalities alone, the slope is the same at every point."""
    random = np.random.default_rng(0)
    A, c, way = random.normal(size=(3, 6)), random.normal(size=6), random.normal(size=3)
    P = np.diag(np.geomspace(1e-3, 1, 6))

    def cut(b):
        return solve(ConeProgram(A, b, c, P=P, cones=[Zero(3)]), "pdhg", max_iter=2)

    assert cut(np.ones(3)).status == Status.MAX_ITER
    expected = np.linalg.solve(np.block([[P, A.T], [A, np.zeros((3, 3))]]), np.r_[0 * c, way])[:6]
    near(jax.jvp(lambda b: cut(b).x, (np.ones(3),), (way,))[1], expected, 1e-6)


@pytest.mark.parametrize("values", [(1.0, 1.0, -1.0), (2.0, -1.0, -1.0)])
def test_higher_derivatives_at_tied_eigenvalues(values):
    direction, weights = (m + m.T for m in np.random.default_rng(0).normal(size=(2, 3, 3)))
    i, j = np.triu_indices(3)

    def packed(matrix):
        return matrix[i, j] * np.where(i == j, 1, 2**0.5)

    def ours(t):
        return packed(weights) @ jaxrs.project(
            jaxrs.PSD(3), packed(np.diag(values) + t * direction)
        )

    def numpys(t):
        found, vectors = np.linalg.eigh(np.diag(values) + t * direction)
        return np.sum(weights * ((vectors * np.maximum(found, 0)) @ vectors.T))

    grid = np.linspace(-0.02, 0.02, 9)
    series = np.polynomial.Polynomial.fit(grid, [numpys(t) for t in grid], 8)
    second = jax.grad(jax.grad(ours))
    found = jax.jvp(second, (0.0,), (1.0,))
    close(found, [series.deriv(2)(0), series.deriv(3)(0)], rtol=1e-5)
