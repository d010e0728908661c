"""A two-stage model has CVXPY's meaning for whatever it accepts, and names what it refuses."""

import cvxpy as cp
import numpy as np
import pytest

from jaxrs import Box, empirical
from jaxrs.cvxpy import Layer, Solver
from jaxrs.cvxpy import model as from_cvxpy
from tests.support import close, slow, solved

SAMPLES = np.array([[2.0, 2.0], [5.0, 9.0], [4.0, 6.0]])
DECISION = np.array([3.0, 4.0])


def fixed(value, **attributes):
    return cp.Parameter(np.shape(value), value=value, **attributes)


def selling(x, bounds):
    sold = cp.Variable(2, bounds=bounds)
    return x.sum() - 3 * sold.sum(), [sold <= x]


def topping_up(x, z, y, *rows):
    return x.sum() + 3 * y.sum(), [y >= z - x, y >= 0, *rows]


# Each gives the cost and the constraints, from x, z and a later variable y.
ACCEPTED = {
    "the outcome in bounds": lambda x, z, y: selling(x, [0, z]),
    "an expression of it in bounds": lambda x, z, y: selling(x, [-z, z / 2 + 1]),
    "a parameter in bounds": lambda x, z, y: topping_up(
        x, z, cp.Variable(2, bounds=[fixed([0.5, 1.0]), fixed(20.0)])
    ),
    "an infinite bound on x": lambda x, z, y: topping_up(x, z, y, x <= [5, np.inf]),
    "an infinite bound on y": lambda x, z, y: topping_up(x, z, y, y <= [np.inf, 20]),
    "an infinite parameter": lambda x, z, y: topping_up(x, z, y, y >= fixed([-np.inf, 1.0])),
    "no later variable": lambda x, z, y: (x.sum(), [x >= z - 10]),
    "a cost alone": lambda x, z, y: (z @ x + z.sum(), []),
    "an idle later variable": lambda x, z, y: (x.sum() + z[0], [y >= 1]),
    "a constant callback": lambda x, z, y: topping_up(
        x, z, y, y >= cp.CallbackParam(lambda: np.ones(2), 2)
    ),
    "an indicator": lambda x, z, y: (y.sum() + cp.transforms.indicator([y >= z - x]), []),
    "a convolved decision": lambda x, z, y: (cp.norm1(cp.convolve([1.0, 2.0], x)[:2] - z), []),
    "a symmetric later variable": lambda x, z, y: (
        cp.sum(Y := cp.Variable((2, 2), symmetric=True)),
        [cp.vstack([z, x]) <= Y],
    ),
    "a parameter in huber": lambda x, z, y: (cp.sum(cp.huber(z - x, fixed(1.5, nonneg=True))), []),
}
REFUSED = {
    "FiniteSet": lambda x, z, y: topping_up(x, z, y, cp.FiniteSet(x, [0, 10, 20])),
    "CallbackParam": lambda x, z, y: topping_up(
        x, z, y, y >= cp.CallbackParam(lambda: 2 * z.value, 2)
    ),
    "CallbackParam that": lambda x, z, y: topping_up(
        x, z, y, y >= cp.CallbackParam(lambda: np.ones(2) if z.value is None else z.value, 2)
    ),
    "PSD": lambda x, z, y: (cp.trace(Y := cp.Variable((2, 2), PSD=True)), [cp.diag(Y) >= z - x]),
    "another kind": lambda x, z, y: (y.sum(), [cp.diag(y) >> cp.diag(z - x)]),
    "partial_optimize": lambda x, z, y: (
        cp.transforms.partial_optimize.partial_optimize(
            cp.Problem(cp.Minimize(y.sum()), [y >= z - x]), [y]
        ),
        [],
    ),
    "convolve": lambda x, z, y: (cp.norm1(cp.convolve([1.0, 2.0], z - x)), []),
    "Huber": lambda x, z, y: (cp.sum(cp.huber(x, cp.abs(z[0]))), []),
    "infinite": lambda x, z, y: topping_up(x, z, y, x >= [0, np.inf]),
}


def posed(write, **declared):
    x, z = cp.Variable(2, nonneg=True), cp.Parameter(2, value=SAMPLES[0], **declared)
    cost, rows = write(x, z, cp.Variable(2))
    return cp.Problem(cp.Minimize(cost), rows), x, z


@pytest.mark.parametrize("name", slow(ACCEPTED, but=list(ACCEPTED)[:8]))
def test_the_losses_are_cvxpys(name):
    problem, x, z = posed(ACCEPTED[name])
    found = from_cvxpy(problem, x, z, SAMPLES, support=Box(0, 10)).losses(DECISION)
    held = cp.Problem(problem.objective, [*problem.constraints, x == DECISION])
    for z.value, loss in zip(SAMPLES, found, strict=True):
        close(loss, held.solve(solver="CLARABEL", ignore_dpp=True), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "z0"),
    [
        ("the outcome in bounds", -14.0),
        ("an infinite bound on x", 14.0),
        ("no later variable", 0.0),
        ("a cost alone", 28 / 3),
    ],
)
def test_they_are_solved(name, z0):
    problem, x, z = posed(ACCEPTED[name])
    model = from_cvxpy(problem, x, z, SAMPLES, support=Box(0, 10))
    close(solved(empirical(model)).value, z0, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", REFUSED)
def test_the_rest_is_named(name):
    problem, x, z = posed(REFUSED[name])
    with pytest.raises(ValueError, match=name):
        from_cvxpy(problem, x, z, SAMPLES, support=Box(0, 10))
    close(z.value, SAMPLES[0])


def test_whole_numbers_that_cvxpy_adds_are_refused():
    order, least = cp.Variable(), cp.Parameter(value=6.0)
    problem = cp.Problem(cp.Minimize(order), [order >= least, cp.FiniteSet(order, [0, 10, 20])])
    with pytest.raises(ValueError, match="FiniteSet"):
        problem.solve(solver=Solver())
    with pytest.raises(ValueError, match="FiniteSet"):
        Layer(problem, [least], [order])


@pytest.mark.parametrize(
    ("declared", "lo", "hi"),
    [({}, -0.5, 5.5), ({"nonneg": True}, 0, 5.5), ({"bounds": [-0.25, 5.125]}, -0.25, 5.125)],
)
def test_the_default_support_keeps_what_is_declared(declared, lo, hi):
    problem, x, z = posed(topping_up, **declared)
    support = from_cvxpy(problem, x, z, [[0, 2], [5, 2], [4, 2]]).support
    close([support.lo, support.hi], [[lo, 2], [hi, 2]])


def test_a_declared_sign_is_not_assumed_where_it_fails():
    problem, x, z = posed(lambda x, z, y: (cp.sum_squares(z + cp.abs(x - 3)), []), nonneg=True)
    with pytest.raises(ValueError, match="not convex"):
        from_cvxpy(problem, x, z, SAMPLES, support=Box(-5, 10))
    with pytest.raises(ValueError, match="sample breaks the sign"):
        from_cvxpy(problem, x, z, SAMPLES - 3)


@pytest.mark.slow
def test_a_semidefinite_parameter_may_hold_rounding():
    F = np.random.default_rng(0).normal(size=(2, 6)).astype(np.float32)
    X, S = cp.Variable((6, 6)), cp.Parameter((6, 6), PSD=True)
    layer = Layer(cp.Problem(cp.Minimize(cp.sum_squares(X - S))), [S], [X])
    assert np.linalg.eigvalsh((F.T @ F).astype(float))[0] < -1e-8
    close(layer(F.T @ F)[0], F.T @ F, atol=1e-5)
    with pytest.raises(ValueError, match="PSD"):
        layer(F.T @ F - 1e-3 * np.eye(6))
