"""Limits, fees, cash and labels, against CVXPY with `abs` and `norm1` written directly."""

import cvxpy as cp
import jax
import numpy as np
import pandas as pd
import pytest

import jaxrs
from jaxrs import Box, Status, empirical, satisfice
from jaxrs.models import markowitz, portfolio
from tests import vertices
from tests.support import central_difference, close, compilations, slow, solved

HELD, FEES, SUPPORT = np.array([0.2, 0.5, 0.3]), np.array([0.002, 0.01, 0.004]), Box(-0.5, 0.5)
# Each has every kind of limit, so that they share their compilations; the one named is what binds.
LOOSE = {
    "bounds": (-1, 2),
    "groups": [([0, 1], -2, 3)],
    "gross": 4,
    "previous": HELD,
    "turnover": 5,
    "cost": 0,
}
MANDATES = {
    "bounds": {"bounds": ([0.1, 0.25, 0], 0.45)},
    "groups": {"groups": [([0, 1], 0.6, 0.6)]},
    "gross": {"gross": 1.3},
    "turnover": {"turnover": 0.3},
    "cost": {"cost": FEES},
    "all": {
        "bounds": (-0.2, 0.7),
        "groups": [([1, 2], None, 0.75)],
        "gross": 1.2,
        "turnover": 0.6,
        "cost": 0.003,
    },
}


def table(seed):
    values = np.random.default_rng(seed).normal([0.08, 0.0, 0.03], 0.1, (8, 3))
    return pd.DataFrame(values, pd.period_range("2020-01", periods=8, freq="M"), ["a", "b", "c"])


def posed(limits):
    x, ((members, least, most),) = cp.Variable(3), limits["groups"]
    rows = [
        cp.sum(x) == 1,
        x >= limits["bounds"][0],
        x <= limits["bounds"][1],
        cp.sum(x[members]) <= most,
    ]
    rows += [cp.norm1(x) <= limits["gross"], cp.norm1(x - HELD) <= limits["turnover"]]
    rows += [] if least is None else [cp.sum(x[members]) >= least]
    return x, rows, cp.sum(cp.multiply(limits["cost"], cp.abs(x - HELD)))


def expected(returns, limits, **question):
    x, rows, fee = posed(limits)
    data = returns.to_numpy(), np.full(3, -0.5), np.full(3, 0.5), 3
    loss = vertices.LOSSES["exponential"][1]
    return vertices.optimum(loss, lambda points: fee - points @ x, x, rows, *data, **question)


@pytest.mark.parametrize("name", MANDATES)
def test_each_limit_matches_cvxpy(name):
    for seed in range(2):
        limits, returns = LOOSE | MANDATES[name], table(seed)
        model = portfolio(returns, 2.0, support=SUPPORT, rule="exact", **limits)
        z0 = expected(returns, limits)
        close(solved(empirical(model)).value, z0, atol=1e-6)
        found = solved(satisfice(model, z0 + 0.01))
        close(found.k, expected(returns, limits, tau=z0 + 0.01), rtol=1e-4)
        close(jaxrs.audit(model, found.x, z0 + 0.01).k, found.k, rtol=1e-5)
        fee = np.sum(limits["cost"] * np.abs(found.x - HELD))
        close(
            model.losses(found.x),
            np.expm1(2 * (fee - returns.to_numpy() @ found.x)) / 2,
            atol=1e-14,
        )

        x, rows, fee = posed(limits)
        risk = cp.quad_form(x, np.cov(returns.T, bias=True))
        cp.Problem(cp.Maximize(returns.mean().to_numpy() @ x - 4 * risk - fee), rows).solve(
            solver="CLARABEL"
        )
        baseline = solved(jaxrs.solve(program := markowitz(returns, 8.0, **limits)))
        close([baseline.x, jaxrs.solve(program, warm_start=baseline).x], [x.value] * 2, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["dual", "tight"])
def test_the_other_rules_take_them(rule):
    limits, returns = LOOSE | MANDATES["all"], table(0)
    model = portfolio(returns, 2.0, support=SUPPORT, rule=rule, **limits)
    z0 = expected(returns, limits)
    close(solved(empirical(model)).value, z0, atol=1e-5)
    found = solved(jaxrs.frontier(model, [z0 + 0.01]))
    assert found.x.shape == (1, 3) and found.k >= expected(returns, limits, tau=z0 + 0.01) * (
        1 - 1e-5
    )


@pytest.mark.slow
def test_derivatives_in_a_cap_and_a_fee_and_tuning():
    def model_of(cap, fee):
        return portfolio(
            table(0),
            2.0,
            support=SUPPORT,
            rule="exact",
            **LOOSE | {"bounds": (0, cap), "cost": fee},
        )

    def figures(p, **settings):
        found = satisfice(model_of(*p), float(z0) + 0.01, **settings)
        return jax.numpy.append(found.x, found.k)

    at = np.array([0.4, 0.003])
    z0 = empirical(model_of(*at)).value
    with compilations() as compiled:
        solved(empirical(model_of(0.7, 0.001)))
    assert not compiled
    differences = [
        central_difference(lambda p: figures(p, tol=1e-9), at, way, 1e-5) for way in np.eye(2)
    ]
    assert np.abs(differences).max(axis=1).min() > 0.01
    close(jax.jacrev(figures)(at).T, differences, rtol=1e-2, atol=1e-3)
    assert solved(jaxrs.tune(model_of(*at), 2)).x.shape == (3,)


@pytest.mark.slow
def test_cash_never_drifts():
    returns = table(0).assign(c=0.003)
    for riskless in (["c"], None):
        found = solved(satisfice(portfolio(returns, 2.0, riskless=riskless), -0.002))
        assert found.k == 0
        close(found.x, [0, 0, 1], atol=1e-5)


def test_the_default_support_stops_at_the_loss_of_everything():
    returns = np.array([[0.1, -0.2], [12.0, 0.3]])
    close(portfolio(returns, 2.0).support.bounds(2), [[-1, -1], [13.22, 13.22]], rtol=1e-12)
    with pytest.raises(ValueError, match="percentages"):
        portfolio(100 * table(0), 2.0)
    traced = jax.jit(lambda returns: portfolio(returns, 2.0).valid())
    assert traced(returns) and not traced(100 * returns)
    with pytest.raises(ValueError, match="30,000 assets .* 6,000"):
        portfolio(np.zeros((60, 30_000)), 2.0)


def test_a_portfolio_that_gains_without_limit():
    model = portfolio(table(0), 0.0, bounds=(None, None))
    assert empirical(model).status == jaxrs.robust(model, 1e-4).status == Status.UNBOUNDED


EDGES = {
    "fee": lambda t: {"previous": np.full(4, 0.25), "cost": t},
    "turnover": lambda t: {"previous": np.full(4, 0.25), "turnover": t},
    "gross": lambda t: {"bounds": (-1, 2), "gross": 1 + t},
    "caps that sum to one": lambda t: {"bounds": (0, 0.25 + t)},
    "a fixed group": lambda t: {"groups": [([0, 1], 0.5 - t, 0.5 + t)]},
}


@pytest.mark.parametrize("name", slow(EDGES, but=["fee"]))
def test_a_limit_at_the_end_of_its_range_has_the_one_sided_derivative(name):
    returns = np.random.default_rng(1).normal([0.08, -0.03, 0.03, 0.05], 0.1, (16, 4))
    tau = float(empirical(portfolio(returns, 2.0, **EDGES[name](0.0))).value) + 0.002

    def k(t, **settings):
        return satisfice(portfolio(returns, 2.0, **EDGES[name](t)), tau, **settings).k

    difference = (k(1e-5, tol=1e-9) - k(0.0, tol=1e-9)) / 1e-5
    close(jax.grad(k)(0.0), difference, rtol=1e-2, atol=1e-4)


def test_labels_in_and_out():
    returns = table(0)
    model = portfolio(
        returns, 2.0, support=SUPPORT, rule="exact", **LOOSE | {"groups": [(["c", "a"], 0, 0.4)]}
    )
    found = solved(satisfice(model, tau := float(empirical(model).value) + 0.01))
    weights = model.labelled(found.x)
    worst = model.labelled(jaxrs.audit(model, found.x, tau).scenarios)
    assert weights[["a", "c"]].sum() <= 0.4 + 1e-7 and worst.index.equals(returns.index)
    close(model.losses(weights[::-1], returns[["c", "a", "b"]]), model.losses(found.x), atol=1e-15)
    with pytest.raises(ValueError, match="lacks 'b'"):
        model.losses(found.x, returns.rename(columns={"b": "d"}))
    fit = jaxrs.models.regression(returns[["a", "b"]], returns["c"], jaxrs.losses.Huber(), bound=1)
    close(fit.losses(HELD, returns[["c", "b", "a"]]), fit.losses(HELD), atol=1e-15)


@pytest.mark.parametrize(
    ("limits", "named"),
    [
        ({"bounds": (0, 0.3)}, "the upper bounds"),
        ({"bounds": (-1, 0.45), "turnover": 0.05}, "the upper bounds, turnover"),
        ({"groups": [([0], 1.2, None)], "gross": 1.1}, "the lower limit of group 0, gross"),
    ],
)
def test_conflicts_are_named(limits, named):
    with pytest.raises(ValueError, match=f"these limits: {named}\\.$"):
        portfolio(table(0), 2.0, **LOOSE | limits)


@pytest.mark.slow
def test_limits_intersect_decisions_and_mistakes_are_named():
    half = jaxrs.Polyhedron([[1.0, 0, 0]], [0.15])
    model = portfolio(table(0), 2.0, decisions=half, bounds=(0, 0.6), gross=1, rule="exact")
    x = solved(empirical(model)).x
    close([x[0], x.max(), x.sum()], [0.15, 0.6, 1], atol=1e-5)
    assert satisfice(model, -1.0).status == Status.INFEASIBLE
    for limits, message in [
        ({"cost": 0.01}, "need previous"),
        ({"groups": [(["z"], 0, 1)]}, "names 'z'"),
        ({"bounds": (0, [1, 1])}, "one for each of the 3"),
        ({"decisions": half, "bounds": (0.2, 1)}, "decisions, the lower bounds"),
    ]:
        with pytest.raises(ValueError, match=message):
            portfolio(table(0), 2.0, **limits)


@pytest.mark.parametrize("dust", [1e-9, 1e-13, 1e-17, 1e-21, 1e-300])
def test_holdings_that_are_rounding_are_no_conflict(dust):
    returns = np.random.default_rng(0).normal(0, 0.05, (20, 49))
    previous = np.append([0.5, 0.3, 0.2], dust * np.random.default_rng(1).uniform(1, 9, 46))
    jaxrs.models.markowitz(returns, 4.0, previous=previous, cost=0.001)
    with pytest.raises(ValueError, match="turnover"):
        jaxrs.models.markowitz(returns, 4.0, previous=previous, turnover=0.1, bounds=(0, 0.4))
