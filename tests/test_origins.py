"""Statuses are true at any origin, with lopsided cones, with collinear columns and with far losses."""

import warnings

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxrs
from jaxrs import Box, ConeProgram, MaxAffine, Model, Status, empirical, losses, satisfice, solve
from jaxrs.cvxpy import Solver
from jaxrs.models import regression
from tests.support import central_difference, close, near, slow, solved

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(40, 2))
Y, DEMANDS = X @ [1.0, -2.0] + RANDOM.normal(size=40), RANDOM.uniform(1, 3, (16, 1))


def seller(shift, evaluation):
    return Model(evaluation, DEMANDS + shift, Box([0], [2 * shift + 9]), Box(shift, shift + 4))


def pieces(x, z):
    return jnp.array([-2 * x[0], x[0] - 3 * z[0]])


# Each gives the model, and how much the shift adds to its loss.
SHIFTED = {
    "squares": lambda s: (regression(X, Y + s, losses.Quadratic()), 0),
    "squares, features": lambda s: (regression(X + s, Y, losses.Quadratic()), 0),
    "Huber, L2": lambda s: (regression(X, Y + s, losses.Huber(), jaxrs.L2(), rule="dual"), 0),
    "Huber, L1": lambda s: (regression(X + s, Y + s, losses.Huber(), rule="dual"), 0),
    "seller": lambda s: (seller(s, MaxAffine(pieces)), -2 * s),
    "dual": lambda s: (seller(s, jaxrs.Recourse([[1], [1]], [1], pieces, rule="dual")), -2 * s),
    "primal": lambda s: (seller(s, jaxrs.Recourse([[1], [1]], [1], pieces, rule="primal")), -2 * s),
}


@pytest.mark.parametrize("kind", slow(SHIFTED, but=["squares", "squares, features"]))
def test_a_shift_changes_no_answer(kind):
    def answers(shift, z0):
        model, level = SHIFTED[kind](shift)
        assert satisfice(model, level + z0 - 0.1).status == Status.INFEASIBLE
        k, worst = solved(satisfice(model, level + z0 + 0.1)).k, solved(jaxrs.robust(model, 0.1))
        return solved(empirical(model)).value - level, k, worst.value - level

    z0 = float(empirical(SHIFTED[kind](0.0)[0]).value)
    for shift in (1e3, 3e5, 1e8):
        close(answers(shift, z0), answers(0.0, z0), rtol=1e-4)


@pytest.mark.slow
def test_derivatives_from_a_moved_origin():
    def decision(tau, shift):
        return satisfice(
            regression(X + shift, Y + shift, losses.Huber(), jaxrs.L2(), rule="dual"), tau
        ).x[:2]

    expected = central_difference(lambda tau: decision(tau, 0.0), 0.6, 1, 1e-2)
    near(jax.jacrev(decision)(0.6, 1e6), expected, 1e-2)


@pytest.mark.parametrize("least_volatility", [2e-4, 2e-5, 2e-6])
def test_a_cap_on_a_tiny_variance(least_volatility):
    volatilities, x = np.array([0.02, 0.01, least_volatility]), cp.Variable(3)
    for share in (0.9, 0.99, 1.01, 1.1, 2):
        cap = share / np.sum(volatilities**-2.0)
        rows = [x >= 0, cp.sum(x) == 1, cp.quad_form(x, np.diag(volatilities**2)) <= cap]
        problem = cp.Problem(cp.Maximize([1e-3, 5e-4, 1e-4] @ x), rows)
        problem.solve(solver=Solver())
        assert problem.status == (cp.OPTIMAL if share > 1 else cp.INFEASIBLE)
        if share > 1:
            close(np.sum((volatilities * x.value) ** 2), cap, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1e-11, 1e-6, 1.0, 1e10])
def test_lopsided_exponential_and_semidefinite_cones(size):
    x, t = cp.Variable(2), cp.Variable()
    cp.Problem(cp.Maximize(cp.sum(x)), [cp.sum(cp.exp(x)) <= size]).solve(solver=Solver())
    close(np.exp(x.value), size / 2, rtol=1e-3)
    rows = [cp.bmat([[t, x[0]], [x[0], 1]]) >> 0, t <= size]
    close(cp.Problem(cp.Maximize(x[0]), rows).solve(solver=Solver()), size**0.5, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("second_order", [True, False])
def test_market_impact_on_large_volumes(second_order):
    a, u = np.array([2e-3, -1e-3, 1e-3]), cp.Variable(3)
    for V in np.outer([1e-6, 1, 1e3], [1e9, 3e8, 2e9]):
        impact = (0.02 / np.sqrt(V)) @ cp.power(cp.abs(u), 1.5, approx=second_order)
        problem = cp.Problem(cp.Maximize(a @ u - impact))
        problem.solve(solver=Solver())
        assert problem.status == cp.OPTIMAL
        close(u.value, np.sign(a) * V * (a / 0.03) ** 2, rtol=1e-3)


@pytest.mark.slow
def test_derivatives_through_balanced_cones():
    def most(cap, alpha):
        """The largest `x` with `x² <= cap`, and with `x <= cap^alpha`."""
        A = np.array(
            [[0, 0, -1], [0, 0, 1], [-2, 0, 0], [0, 0, -1], [0, 0, 0], [0, -1, 0], [0, 0, 1]]
        )
        cones = [jaxrs.SOC(3), jaxrs.Power(alpha), jaxrs.Nonneg(1)]
        b = jnp.array([1, 1, 0, 0, 1, 0, cap])
        found = solve(ConeProgram(A * 1.0, b, [-1.0, -1.0, 0.0], cones=cones))
        return jnp.append(found.x[:2], found.y[-1])

    def formula(cap, alpha):
        return jnp.array([cap**0.5, cap**alpha, 0.5 / cap**0.5 + alpha * cap ** (alpha - 1)])

    found, expected = (jax.jacfwd(f, (0, 1))(1e-6, 0.45) for f in (most, formula))
    close(found[0], expected[0], rtol=1e-3)
    close(found[1], expected[1], rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("atom", slow([cp.sum_squares, cp.norm2], but=[cp.sum_squares]))
def test_a_trend_in_unix_time_is_right_or_not_solved(atom):
    hours, x, statuses = np.arange(25.0), cp.Variable(3), []
    y = 0.3 * (hours - 9) ** 2 + np.random.default_rng(0).normal(size=25)
    least = np.polyfit(hours, y, 2, full=True)[1][0]
    for start in (1e5, 1e7, 1e8, 1.7e9):
        A = np.vander(start + 3600 * hours, 3)
        problem = cp.Problem(cp.Minimize(atom(A @ x - y)))
        with warnings.catch_warnings(action="ignore"):
            problem.solve(solver=Solver(max_iter=1000))
        statuses.append(problem.status)
        if problem.status != cp.USER_LIMIT:
            close(np.sum((A @ x.value - y) ** 2), least, rtol=1e-4)
    assert statuses[:2] == [cp.OPTIMAL] * 2


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["dual", "exact"])
def test_no_loss_of_a_model_is_cut_off_in_silence(rule):
    z = np.array([[-1.0], [0.5], [1.0]])
    square = jaxrs.Composite(losses.Custom(lambda w: w**2), lambda x, z: x[0] - z[0], rule=rule)
    for size in (1.0, 1e9):
        found = empirical(Model(square, size * z, Box([0], [size])))
        assert found.status == Status.SOLVED or size > 1
        if found.status == Status.SOLVED:
            close(found.value, size**2 * z.var(), rtol=1e-4)

    points = jaxrs.models.portfolio(100 * z, 1.0, support=Box(-120, 120), rule=rule)
    for found in (empirical(points), satisfice(points, 1e30)):
        if found.status == Status.SOLVED:
            close(found.value, np.mean(np.expm1(-100 * z)), rtol=1e-4)


@pytest.mark.slow
def test_no_loss_of_a_cone_is_cut_off_in_silence():
    def epigraph(cone, b):
        return solve(
            ConeProgram(-(np.array(b) == 0)[:, None].astype(float), b, [1.0], cones=[cone])
        )

    square = jaxrs.Perspective(losses.Custom(lambda w: w**2))
    close(solved(epigraph(square, [3.0, 0, 1])).objective, 9, rtol=1e-5)
    assert epigraph(jaxrs.Exp(), [-1.0, -1, 0]).status == Status.INFEASIBLE
    close(solved(epigraph(jaxrs.Exp(), [9.0, 1, 0])).objective, np.exp(9), rtol=1e-4)
    for found, expected in [
        (epigraph(square, [1e9, 0, 1]), 1e18),
        *((epigraph(jaxrs.Exp(), [w, 1, 0]), np.exp(w)) for w in (25.0, 70.0)),
    ]:
        assert found.status not in (Status.INFEASIBLE, Status.UNBOUNDED)
        assert found.status > Status.INACCURATE or np.isclose(found.objective, expected, 1e-3)


def test_a_bound_of_1e20_is_none():
    found, endless = (
        solved(satisfice(Model(MaxAffine(pieces), DEMANDS, Box([-top], [top])), -3.0))
        for top in (1e20, np.inf)
    )
    close(found.k, endless.k, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("penalty", [1e2, 1e6])
def test_transport_with_a_costly_slack(penalty):
    """Two depots ship to two shops. A slack in each row makes the recourse complete."""
    flows = np.vstack([np.kron(np.ones(2), np.eye(2)), -np.kron(np.eye(2), np.ones(2)), np.eye(4)])
    B = np.block([[flows, np.eye(8)], [np.zeros((8, 4)), np.eye(8)]])
    d, demands = np.append([1, 3, 2.5, 1.5], np.full(8, penalty)), RANDOM.uniform(1, 3, (6, 2))
    recourse = jaxrs.Recourse(
        B,
        d,
        lambda x, z: jnp.concatenate([z, -x, jnp.zeros(12)]),
        cost=lambda x: 0.3 * x.sum(),
        rule="dual",
    )
    model = Model(recourse, demands, Box([0, 0], [9, 9]), Box(0, 4))
    stocks = np.tile(np.eye(16)[:, 2:4], (6, 1))
    expected = scipy.optimize.linprog(
        np.append([0.3, 0.3], np.tile(d, 6) / 6),
        -np.hstack([stocks, np.kron(np.eye(6), B)]),
        -np.pad(demands, ((0, 0), (0, 14))).ravel(),
        bounds=[(0, 9)] * 2 + [(None, None)] * 72,
    ).fun
    close(solved(empirical(model)).value, expected, rtol=1e-4)
