"""One decision for one question, the ridge, and padding that changes nothing."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrs
from jaxrs import Box, losses, models, satisfice
from jaxrs.cli import market
from jaxrs.satisficing.lowering import padding
from tests import vertices
from tests.support import central_difference, close, near, slow, solved

RETURNS = market.draw(100, 0)
MODEL = models.portfolio(RETURNS, 4.0)


@pytest.mark.parametrize("ridge", [0, 0.05])
@pytest.mark.parametrize("margin", [0.1, 0.3, 1.0, 10.0])
def test_the_start_and_the_order_change_no_weight(margin, ridge):
    z0 = float(jaxrs.empirical(MODEL).value)
    tau, start = z0 + margin, satisfice(MODEL, z0 + 1e-3)
    cold = solved(satisfice(MODEL, tau, ridge=ridge)).x
    close(solved(satisfice(MODEL, tau, ridge=ridge, warm_start=start)).x, cold, atol=5e-4)
    turned = models.portfolio(RETURNS[::-1, ::-1], 4.0)
    close(solved(satisfice(turned, tau, ridge=ridge)).x[::-1], cold, atol=5e-4)
    if margin >= 1:  # every sample goes to the corner, where all portfolios lose the same
        close(cold, 1 / 8, atol=5e-4)


def test_a_tie_has_the_derivative_of_its_decision():
    """With a cap below an eighth on one weight, the least norm shares the rest equally."""

    def weights(cap, tau):
        caps = jnp.ones(8).at[0].set(cap)
        return satisfice(models.portfolio(RETURNS, 4.0, bounds=(0, caps)), tau).x

    for tau in (1.0, 10.0):
        by_cap, by_tau = jax.jacfwd(weights, (0, 1))(0.1, tau)
        close([by_cap, by_tau], [[1, *[-1 / 7] * 7], [0] * 8], atol=5e-3)


@pytest.mark.parametrize("rule", slow(["exact", "tight"], but=["exact"]))
def test_where_k_is_zero_the_least_worst_loss_comes_first(rule):
    features, labels = np.random.default_rng(0).normal(size=(60, 2)), np.arange(60) < 54
    model = models.classification(features, labels, losses.LogExp(), bound=10, rule=rule)
    found = solved(satisfice(model, 3.0))
    close([found.k, *found.x], [0, 0, 0, np.log(9)], atol=1e-3)


@pytest.mark.parametrize("rule", slow(["exact", "dual"], but=["exact"]))
def test_the_ridge_is_the_stated_term_and_has_no_units(rule):
    """Every rule is exact for a linear loss."""
    returns, lo, hi = RETURNS[:6, :3], np.full(3, -0.9), np.array([0.5, 0.6, 0.7])
    scale = np.array([1.0, 1.2, 1.5])

    def decide(tau, unit=1.0, ridge=0.5, **settings):
        box, penalty = Box(unit * lo, unit * hi), jaxrs.L1(scale=scale)
        model = models.portfolio(unit * returns, 0.0, penalty, box, rule=rule)
        return satisfice(model, unit * tau, ridge=ridge, **settings)

    x, k, tau = cp.Variable(3, nonneg=True), cp.Variable(nonneg=True), -returns.mean()
    gains = (returns - lo) / scale @ cp.pos(cp.multiply(scale, x) - k)
    rows = [cp.sum(x) == 1, cp.mean(gains - returns @ x) <= tau + 0.01]
    found = solved(decide(tau + 0.01))
    weight = 0.5 * float(found.k) * 3 / float(scale @ found.x) ** 2
    objective = k + weight * cp.sum_squares(cp.multiply(scale, x)) / 2
    cp.Problem(cp.Minimize(objective), rows).solve(**vertices.SETTINGS)
    close([found.k, *found.x], [k.value, *x.value], atol=1e-3)
    close(solved(decide(tau + 0.01, 1e-3)).x, found.x, atol=1e-3)
    with pytest.raises(ValueError, match="ridge must not be negative"):
        decide(tau, ridge=-1)


@pytest.mark.parametrize("rule", slow(["exact", "tight"], but=["exact"]))
def test_the_derivative_with_a_ridge(rule):
    model = models.portfolio(RETURNS[:60], 4.0, rule=rule)

    def answer(at, **settings):
        found = satisfice(model, at[0], ridge=at[1], **settings)
        return jnp.append(found.x, found.k)

    at = np.array([float(jaxrs.empirical(model).value) + 0.0305, 0.05])
    for way in np.eye(2):
        expected = central_difference(lambda at: answer(at, tol=1e-9), at, way, 1e-5)
        near(jax.jvp(answer, (at,), (way,))[1], expected, 1e-2)


def drawn(kind, random):
    count, n = int(random.integers(30, 33)), 5
    Z = random.normal(0.05, 0.1, (count, n))
    return {
        "portfolio": lambda: models.portfolio(Z, 3.0, jaxrs.LInf()),
        "regression": lambda: models.regression(Z[:, 1:], Z[:, 0], losses.Huber(0.1), bound=2),
        "cvar": lambda: models.cvar(Z, 0.8),
    }[kind]()


@pytest.mark.parametrize("kind", slow(["portfolio", "regression", "cvar"]))
def test_padding_changes_no_status_value_or_derivative(kind, monkeypatch):
    def figures(model, tau):
        found, slope = jax.jvp(lambda tau: satisfice(model, tau), (tau,), (1.0,))
        return int(found.status), np.append(found.x, found.k), np.append(slope.x, slope.k)

    random = np.random.default_rng(0)
    for margin in (-1e-3, 1e-3, 2e-3, 4e-3):
        model = drawn(kind, random)
        tau = float(jaxrs.empirical(model).value) + margin
        status, values, slopes = figures(model, tau)
        with monkeypatch.context() as patch:
            patch.setattr(padding, "shared_sizes", lambda instance: None)
            expected = figures(model, tau)
        assert (
            status
            == expected[0]
            == (jaxrs.Status.SOLVED if margin > 0 else jaxrs.Status.INFEASIBLE)
        )
        if margin > 0:
            close(values, expected[1], rtol=1e-4, atol=1e-4)
        near(slopes, expected[2], 1e-2)


@pytest.mark.parametrize("ridge", [0.0, 0.05])
def test_a_classifier_with_no_fragility_keeps_the_base_rate(ridge):
    for seed in range(12):
        random = np.random.default_rng(seed)
        features, labels = random.normal(size=(100, 12)), random.random(100) < 0.35
        features = (features - features.mean(axis=0)) / features.std(axis=0)
        model = jaxrs.models.classification(features, labels, jaxrs.losses.LogExp(), jaxrs.L2())
        odds = np.log(labels.mean() / (1 - labels.mean()))
        close(solved(jaxrs.satisfice(model, 0.8, ridge=ridge)).x, [0] * 12 + [odds], atol=1e-4)
