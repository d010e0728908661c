"""Whatever is solved or audited has a second stage everywhere, against one for every vertex."""

import itertools

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.optimize

from jaxrs import L1, Box, Status, audit, empirical, frontier, satisfice, tune
from jaxrs.cvxpy import model as from_cvxpy
from jaxrs.satisficing import vertex_search
from tests import stages
from tests.satisficing.test_two_stages import Transport
from tests.support import close, solved

SAMPLES, BOX = np.array([[2.0, 2.0], [5.0, 9.0], [4.0, 6.0]]), Box(0, 10)


def built(write, samples=SAMPLES, support=BOX, declared=None, **options):
    n = samples.shape[1]
    x, z = cp.Variable(n, nonneg=True), cp.Parameter(n, **declared or {})
    cost, rows = write(x, z, cp.Variable(n, nonneg=True))
    return from_cvxpy(
        cp.Problem(cp.Minimize(cost), rows), x, z, samples, support=support, **options
    )


def top_up(price, capacity):
    return lambda x, z, y: (x.sum() + price * y.sum(), [y >= z - x, capacity(y)])


def test_a_held_coordinate_is_served_at_every_sample():
    model = built(top_up(0.5, lambda y: y <= 1), penalty=L1(scale=[1, 0]))
    found = solved(empirical(model))
    close([found.value, *found.x], [17 + 1 / 6, 9, 8], rtol=1e-5)
    assert audit(model, [9, 1], 30.0).status == Status.INFEASIBLE
    assert audit(model, found.x, 30.0).status == Status.SOLVED


@pytest.mark.slow
@pytest.mark.parametrize("ask", [empirical, jax.jit(empirical)])
def test_held_coordinates_keep_each_samples_own_values(ask):
    samples = np.array([[9.0, 1.0], [1.0, 9.0]])

    def pooled(x, z, y):
        return x.sum() + 0.5 * y.sum(), [y >= 0, x[0] + y[0] >= z[:2].sum(), y <= 1, x[1] >= z[2]]

    samples = np.column_stack([samples, [3.0, 4.0]])
    model = built(pooled, samples, Box(0, [np.inf, np.inf, 10]), penalty=L1(scale=[0, 0, 1]))
    close(solved(ask(model)).value, 9 + 0.5 + 10, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("ask", [empirical, jax.jit(empirical)])
def test_an_infinite_side_that_a_decision_multiplies(ask):
    def write(x, z, y):
        return -x.sum() + cp.pos(z - 20).sum(), [z @ x <= 10]

    model = built(write, support=Box(0, np.inf))
    close((found := solved(ask(model))).x, 0, atol=1e-5)
    assert audit(model, [0.5, 0.5], 10.0).status == Status.INFEASIBLE
    assert audit(model, found.x, 10.0).status == Status.SOLVED


def test_a_declared_sign_bounds_the_default_support():
    def write(x, z, sold):
        return x.sum() - 3 * sold.sum(), [sold <= x, sold <= z]

    samples = np.vstack([[0, 2], SAMPLES[1:]])
    close(solved(empirical(built(write, samples, None, {"nonneg": True}))).value, -12, rtol=1e-5)


@pytest.mark.parametrize("shift", [0.0, 1e5, 1e8])
@pytest.mark.parametrize("capacity", [lambda y: y.sum() <= 1, lambda y: y <= 0.5])
def test_an_origin_forgives_no_shortage(shift, capacity):
    model = built(top_up(3, capacity), SAMPLES + shift, Box(shift, shift + 10))
    tau = 2 * shift + 25
    for short in (2.0, 0.51):
        assert audit(model, shift + 10 - np.full(2, short), tau).k == np.inf
    close(solved(audit(model, shift + np.full(2, 9.5), tau)).k, 0)
    assert audit(model, shift + np.full(2, 9.5), tau - 6.05).k == np.inf


@pytest.mark.parametrize("idle", [10.0, 1e7, 1e15])
def test_each_row_has_its_own_tolerance(idle):
    close(built(top_up(3, lambda y: y <= [1, idle])).losses([1, 0]), [10, np.inf, np.inf])


def fragility(case, x, tau):
    """By bisection, on the cost of each vertex."""
    costs, distances = [], []
    for sample in case.samples:
        points = np.array(list(itertools.product(*zip(sample, case.lo, case.hi, strict=True))))
        posed = (case.stage(x, z) for z in points)
        costs.append([cp.Problem(cp.Minimize(c), rows).solve(solver="HIGHS") for c, rows in posed])
        distances.append(np.abs(points - sample).sum(axis=1))
    costs, distances = np.array(costs), np.array(distances)
    return scipy.optimize.brentq(lambda k: np.max(costs - k * distances, 1).mean() - tau, 0, 1e10)


@pytest.mark.slow
@pytest.mark.parametrize(("slack", "seed"), list(itertools.product([1e7, 1e8], range(3))))
def test_an_audit_beside_a_penalty_cost(slack, seed):
    case = Transport(seed, slack=slack)
    model = case.model()
    for x in (np.array([15.0, 15.0]), np.array([19.0, 13.0]), np.array([14.0, 14.0])):
        tau = 1.05 * Transport(seed).optimum() + case.stock @ np.maximum(x - 15, 0)
        close(solved(audit(model, x, tau)).k, fragility(case, x, tau), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["time", "linear programs"])
def test_what_highs_leaves_unfinished_gives_bounds(fault, monkeypatch):
    case, x = Transport(0), np.array([16.0, 16.0])
    model, tau = case.model(), 1.1 * case.optimum()
    if fault == "time":
        monkeypatch.setattr(vertex_search, "SECONDS", 0.0)
    else:
        monkeypatch.setattr(
            scipy.optimize, "linprog", lambda *a, **k: scipy.optimize.OptimizeResult(status=4)
        )
    found, true = audit(model, x, tau), case.optimum(tau, x)
    assert found.lower <= true * (1 + 1e-6) <= found.k * (1 + 1e-5) < np.inf
    assert (found.status == Status.SOLVED) == (found.k <= found.lower * (1 + 1e-5))


@pytest.mark.slow
@pytest.mark.parametrize(("size", "weight"), [(1e4, 1e-3), (1.0, 10.0), (1e-4, 1e5)])
def test_a_quadratic_cost_in_any_units(size, weight):
    samples = size * np.vstack([SAMPLES, [7, 3]])
    model = built(
        lambda x, z, y: (x.sum() + weight * cp.sum_squares(z - x), []), samples, Box(0, 10 * size)
    )

    def losses(x):
        return x.sum() + weight * np.sum((samples - x) ** 2, axis=1)

    least = losses(samples.mean(axis=0) - 1 / (2 * weight)).mean()
    close(solved(empirical(model)).value, least, rtol=1e-5)
    for offset in ([1e-6, 0.0], [1e-6, -1e-6], [1e-9, 2 * size], [0.0, 0.0]):
        close(model.losses(samples[1] + offset), losses(samples[1] + offset), rtol=1e-5)


@pytest.mark.slow
def test_an_infeasible_model_says_what_is_at_fault():
    model = built(top_up(0.5, lambda y: y <= 1))
    assert (found := satisfice(model, 1.0)).target_at_fault and "target is at fault" in repr(found)
    assert frontier(model, [30.0, 2.0, 1.0]).target_at_fault.tolist() == [False, True, True]
    model = built(lambda x, z, y: (x.sum() + y.sum(), [y >= z - x, y <= 1, x <= 8.5]))
    for found in (satisfice(model, 1.0), satisfice(model, 1e3), empirical(model)):
        assert found.status == Status.INFEASIBLE and not found.target_at_fault
        assert "narrow the support" in repr(found)
    assert not frontier(model, [30.0, 2.0]).target_at_fault.any()


@pytest.mark.slow
def test_a_validation_row_with_no_second_stage():
    model = built(top_up(3, lambda y: y <= 1))
    with pytest.raises(ValueError, match="finite validation loss"):
        tune(model, validation=[[3, 3], [50, 3]], steps=0)


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 24, 8))
def test_drawn_models_against_every_vertex(first, optimised):
    verdicts = [word for seed in range(first, first + 8) for word in stages.verdicts(seed)]
    assert not [word for word in verdicts if word.startswith("false")]
    assert np.mean(np.array(verdicts) == "right") >= 0.75
