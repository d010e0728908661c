"""Statuses are true in any units, beside far bounds, and with rounding where a zero belongs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import jaxrs
from jaxrs import Box, ConeProgram, MaxAffine, Model, Nonneg, Status, losses, satisfice, solve
from tests import awkward, awkward_models
from tests.awkward_models import cp
from tests.support import close, solved

front = pytest.importorskip("jaxrs.cvxpy")
both_methods = pytest.mark.parametrize("method", ["admm", "pdhg"])


@pytest.mark.slow
@both_methods
@pytest.mark.parametrize("family", awkward.FAMILIES)
def test_awkward_programs(family, method):
    verdicts = []
    for seed in range(64 if method == "admm" else 32):
        case = awkward.draw(family, seed)
        program = ConeProgram(**case.data, cones=awkward.cones_of(family))
        found = solve(program, method, max_iter=10_000)
        verdicts.append(awkward.judge(case, Status(int(found.status)).name, found.objective))
    assert "false" not in verdicts
    assert np.mean(np.array(verdicts) == "right") >= (0.95 if method == "admm" else 0.6)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["seller 1", "seller 3", "recourse 3", "cvar"])
def test_awkward_models(family):
    for seed in range(20):
        case = awkward_models.draw(family, seed)
        assert awkward_models.judge(case, *awkward_models.answer(case)[:2]) == "right", seed


@pytest.mark.slow
def test_a_value_near_a_far_constant_is_right_above_it(optimised):
    case = awkward_models.draw("cvar", 41)
    assert awkward_models.judge(case, *awkward_models.answer(case, method="pdhg")[:2]) == "right"


@pytest.mark.slow
@pytest.mark.parametrize("top", [1e3, 1e7, 1e9, 1e15, np.inf])
def test_a_seller_on_a_wide_support(top):
    pieces = MaxAffine(lambda x, z: jnp.array([-2 * x[0], x[0] - 3 * z[0]]))
    model = Model(pieces, np.linspace(50, 150, 101)[:, None], Box([0], [300]), Box(0, top))
    close(solved(jaxrs.empirical(model)).value, -166.336634, rtol=1e-5)
    close(solved(satisfice(model, -160.0)).k, 2.885714, rtol=1e-4)
    close(solved(jaxrs.robust(model, 5.0)).value, -151.336634, rtol=1e-5)


@pytest.mark.parametrize("top", [1e4, 1e9])
def test_the_guarantee_holds_at_the_far_end_of_the_support(top):
    """A shortage costs 0.7 a unit, so a `k` that is a hair too small loses a fortune out there."""
    demands = np.linspace(50, 150, 101)[:, None]
    pieces = MaxAffine(lambda x, z: jnp.array([0.7 * (z[0] - x[0]), 0.2 * (x[0] - z[0])]))
    found = solved(satisfice(Model(pieces, demands, Box([0], [300]), Box(0, top)), 9.0))
    ends = np.stack(np.broadcast_arrays(0, demands[:, 0], top))
    loss = np.maximum(0.7 * (ends - found.x[0]), 0.2 * (found.x[0] - ends))
    assert np.mean(np.max(loss - found.k * np.abs(ends - demands.T), axis=0)) <= 9 * (1 + 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("wealth", [1e-6, 1.0, 1e6, 1e9, 1e12])
def test_cvar_of_any_wealth(wealth):
    H = np.array([[-1.0, 0, 0], [0, -1, 0], [1, 1, 0], [-1, -1, 0]])
    model = Model(
        MaxAffine(lambda x, z: jnp.array([x[2], -2 * x[:2] @ z - x[2]])),
        [[0.1, -0.05], [-0.2, 0.05], [0.15, 0.02], [0.05, -0.01]],
        jaxrs.Polyhedron(H, wealth * np.array([0, 0, 1, -1])),
        Box(-1, 1),
    )
    close(solved(jaxrs.empirical(model)).value, 0.00967742 * wealth, rtol=1e-4)
    close(solved(satisfice(model, 0.02 * wealth)).k, 1.2 * wealth, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1e-6, 1.0, 1e6])
def test_models_that_are_truly_infeasible_or_unbounded(size):
    def model_of(lo, hi):
        pieces = MaxAffine(lambda x, z: jnp.array([-x[0] * z[0], z[0] - x[0] - x[1]]))
        H, h = np.vstack([-np.eye(2), [[0, 1.0]]]), size * np.array([0, -lo, hi])
        return Model(pieces, [[1.0], [2.0]], jaxrs.Polyhedron(H, h), Box(0.5, 3))

    assert jaxrs.empirical(model_of(0, 1)).status == Status.UNBOUNDED
    assert jaxrs.robust(model_of(0, 1), 0.1).status == Status.UNBOUNDED
    assert jaxrs.robust(model_of(2, 1), 0.1).status == Status.INFEASIBLE


def box_program(c, lo, hi):
    return ConeProgram(np.vstack([np.eye(6), -np.eye(6)]), [*hi, *-lo], c, cones=[Nonneg(12)])


@both_methods
@pytest.mark.parametrize("power", [7, 12, 15])
def test_tiny_costs_and_large_bounds_do_not_set_the_scale(power, method):
    zeros, first = np.zeros(6), np.eye(6)[0]
    found = solved(solve(box_program(10.0**-power * (1 - first) - first, zeros, zeros + 1), method))
    close(found.objective, -1, rtol=1e-5)
    lo, hi = np.where(first, 0.5, 10.0**power), np.where(first, 0, np.inf)
    assert solve(box_program(zeros + 1, lo, hi), method).status == Status.INFEASIBLE
    endless = box_program(-np.where(first, 10.0**-power, 1), zeros, np.where(first, np.inf, 1))
    assert solve(endless, method).status == Status.UNBOUNDED


@pytest.mark.slow
@pytest.mark.parametrize("noise", [1e-15, 1e-12, 0.0])
def test_control_with_rounding_in_its_dynamics(noise):
    X, U, shift = cp.Variable((13, 2)), cp.Variable(12), cp.Parameter(value=noise)
    step = X[:-1] @ np.array([[1, 0.5], [0, 1]]).T + cp.outer(U, np.array([0, 0.5])) + shift
    cost = cp.Minimize(cp.sum_squares(X) + cp.sum_squares(U))
    problem = cp.Problem(cost, [X[0] == [1, 0], X[1:] == step])
    ours = problem.solve(solver=front.Solver())
    assert problem.status == cp.OPTIMAL
    close(ours, problem.solve(solver="CLARABEL"), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("decay", [0.1, 0.25, 0.7])
def test_weights_that_decay_to_nothing(decay):
    p, outcomes = decay ** np.arange(40) / np.sum(decay ** np.arange(40)), np.sin(np.arange(40))
    t = cp.Variable()
    problem = cp.Problem(cp.Minimize(t + p @ cp.pos(outcomes - t) / 0.1))
    expected = min(level + p @ np.maximum(outcomes - level, 0) / 0.1 for level in outcomes)
    close(problem.solve(solver=front.Solver()), expected, rtol=1e-5)
    assert problem.status == cp.OPTIMAL


@pytest.mark.slow
@pytest.mark.parametrize("size", [1e4, 1e8, 1e12])
@pytest.mark.parametrize("misfit", [0.0, 1e-3, 1.0])
@pytest.mark.parametrize("atom", [cp.sum_squares, cp.norm2])
def test_least_squares_with_a_large_right_side(size, misfit, atom):
    random = np.random.default_rng(0)
    A, x = random.normal(size=(20, 5)), cp.Variable(5)
    b = size * (A @ random.normal(size=5) + misfit * random.normal(size=20))
    problem = cp.Problem(cp.Minimize(atom(A @ x - b)))
    problem.solve(solver=front.Solver())
    assert problem.status == cp.OPTIMAL
    close(x.value, np.linalg.lstsq(A, b)[0], atol=1e-5 * size)


@pytest.mark.slow
def test_matrices_that_are_semidefinite_up_to_rounding():
    root = np.random.default_rng(0).normal(size=(6, 6))
    covariance = root @ root.T
    conditioned = covariance - covariance[:, :3] @ np.linalg.solve(
        covariance[:3, :3], covariance[:3]
    )
    noisy = np.zeros((6, 6))
    noisy[:2, :2] = [[-1e-17, 2e-17], [2e-17, 1]]
    for P in (conditioned, noisy):
        program = ConeProgram(
            np.vstack([np.eye(6), -np.eye(6)]), np.ones(12), -np.ones(6), P, [Nonneg(12)]
        )
        expected = scipy.optimize.minimize(
            lambda x, P=P: (x @ P @ x / 2 - x.sum(), P @ x - 1),
            np.zeros(6),
            jac=True,
            bounds=[(-1, 1)] * 6,
            tol=1e-14,
        )
        close(solved(solve(program)).objective, expected.fun, rtol=1e-5)
    with pytest.raises(ValueError, match="P is not positive"):
        ConeProgram(c=[0, 0], P=np.diag([-1e-9, 1]))


@pytest.mark.slow
@pytest.mark.parametrize("margin", [1e-4, 1e-3, 1e-1])
def test_quadratic_regression_on_raw_columns(margin):
    features, targets = pytest.importorskip("sklearn.datasets").load_diabetes(
        return_X_y=True, scaled=False
    )
    X, y = features - features.mean(axis=0), targets - targets.mean()
    tau = (1 + margin) * np.mean((X @ np.linalg.lstsq(X, y)[0] - y) ** 2)

    def along_the_ridge_path(log_ridge):
        w = np.linalg.solve(X.T @ X + np.exp(log_ridge) * np.eye(10), X.T @ y)
        room = tau - np.mean((X @ w - y) ** 2)
        return (1 + w @ w) * tau / room if room > 0 else np.inf

    expected = min(map(along_the_ridge_path, np.linspace(-6, 12, 20_001)))
    model = jaxrs.models.regression(features, targets, losses.Quadratic())
    close(solved(satisfice(model, tau)).k, expected, rtol=1e-4)


@pytest.mark.slow
def test_a_loss_on_a_cost_is_tested_where_the_cost_can_go():
    def model_of(rebate):
        square = losses.Custom(lambda w: w**2)
        recourse = jaxrs.Recourse(
            [[1.0], [1.0]], [2.0], lambda x, z: jnp.array([z[0] - x[0], 0.0]),
            cost=lambda x: x[0] - rebate, loss=square, rule="dual",
        )  # fmt: skip
        return Model(recourse, [[0.2], [0.8]], Box([0], [1]), Box(0, 1))

    with pytest.raises(ValueError, match="increasing"):
        model_of(0.5)
    x = np.linspace(0, 1, 100_001)[:, None]
    expected = np.min(np.mean((x + 2 * np.maximum([0.2, 0.8] - x, 0)) ** 2, axis=1))
    close(solved(jaxrs.empirical(model_of(0.0))).value, expected, rtol=1e-4)


@pytest.mark.slow
def test_derivatives_that_may_be_off_are_flagged():
    def clipped(level, **settings):
        program = ConeProgram([[1.0]], [1.0], [-level], [[1.0]], [Nonneg(1)])
        return solve(program, check_derivative=True, **settings).derivative_trusted

    assert clipped(0.5) and clipped(1.5)
    assert not clipped(1.0)  # a kink
    assert not clipped(1.5, max_iter=3)
    assert list(jax.vmap(lambda level: clipped(level))(np.array([0.5, 1.0]))) == [True, False]
