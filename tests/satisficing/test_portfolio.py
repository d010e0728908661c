"""The main model. Most tests use 100 samples of 8 assets, and so share their compilations."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrs
from jaxrs import Box, Budgeted, Status, empirical, satisfice
from jaxrs.cli import market
from jaxrs.models import portfolio
from tests.support import (
    central_difference,
    close,
    compilations,
    external,
    near,
    portfolio_reference,
    solved,
)

RETURNS = market.draw(100, 11)


def model_of(returns=RETURNS, a=2.0, gamma=3.0, support=None):
    return portfolio(returns, a, Budgeted(gamma), support, rule="dual")


def reference_model(data, case):
    return model_of(data["samples"], case["a"], case["gamma"], Box(data["lo"], data["hi"]))


def x_and_k(model, tau):
    found = satisfice(model, tau)
    return found.x, found.k


@pytest.mark.slow
def test_reference_values_and_derivatives(optimised):
    data = portfolio_reference()
    for case in data["cases"]:
        model = reference_model(data, case)
        close(solved(empirical(model)).value, case["z0"], atol=1e-6)
        found = solved(satisfice(model, case["tau"]))
        close(found.k, case["k"], rtol=1e-4)
        if "x" in case:
            close(found.x, case["x"], atol=2e-3)
        _, (dx, dk) = jax.jvp(lambda tau, m=model: x_and_k(m, tau), (case["tau"],), (1.0,))
        close(dk, case["dk_dtau"], rtol=2e-3)
        if "dx_dtau" in case:
            near(dx, case["dx_dtau"], 1e-2)
    for case in data.get("robust", []):
        close(
            solved(jaxrs.robust(reference_model(data, case), case["radius"])).value,
            case["value"],
            rtol=1e-4,
        )


@pytest.mark.slow
def test_industry_reference():
    data = json.loads(external("reference/industry.json").read_text())
    lines = external(data["file"]).read_text().splitlines()
    first = next(i for i, line in enumerate(lines) if line.startswith(str(data["first"])))
    data["samples"] = np.loadtxt(lines[first : first + 120], delimiter=",")[:, 1:] / 100
    for case in data["cases"]:
        close(solved(satisfice(reference_model(data, case), case["tau"])).k, case["k"], rtol=1e-4)


@pytest.mark.slow
def test_one_vmap_matches_single_solves_and_keeps_failures_apart():
    def one(a, gamma, tau):
        return satisfice(model_of(RETURNS, a, gamma), tau)

    z0 = empirical(model_of(a=10.0)).value
    cases = np.array(
        [[1, 1, 0], [10, 8, z0 + 0.01], [10, 3, z0 - 1e-5], [np.nan, 3, 0], [2, -1, 0]]
    )
    found = jax.vmap(one)(*cases.T)
    assert list(found.status[2:]) == [Status.INFEASIBLE, Status.INVALID_INPUT, Status.INVALID_INPUT]
    assert found.k[2] == np.inf and np.isnan(found.x[2:]).all()
    close(found.k[:2], [solved(one(*case)).k for case in cases[:2]], rtol=1e-5)


def test_clarabel_agrees_on_another_draw():
    formulations = pytest.importorskip("bench.formulations")
    for a, gamma, margin in [(1, 6, 0.01), (3, 2.5, 0.04)]:
        model = model_of(RETURNS, a, gamma, Box(-0.8, 0.5))
        tau = float(empirical(model).value) + margin
        problem, _ = formulations.portfolio(RETURNS, a, gamma, -0.8, 0.5, tau, lean=True)
        close(
            solved(satisfice(model, tau)).k,
            problem.solve(solver="CLARABEL", max_step_fraction=0.9),
            rtol=1e-4,
        )


@pytest.mark.slow
def test_frontier_is_feasible_convex_and_falling():
    model = model_of()
    z0 = empirical(model).value
    taus = z0 + np.array([0.02, -0.01, 1e-4, 0.01, 0.005, 0.04, 0.3, 50.0])
    found = jaxrs.frontier(model, taus)
    assert found.status[1] == Status.INFEASIBLE
    order = np.argsort(taus)[1:]
    assert (found.status[order] == Status.SOLVED).all()
    slopes = np.diff(found.k[order]) / np.diff(taus[order])
    assert (slopes <= 0).all() and (np.diff(slopes) >= 0).all()
    close(found.k[0], satisfice(model, taus[0]).k, rtol=1e-5)


@pytest.mark.slow
def test_extreme_targets():
    model = model_of()
    z0 = empirical(model).value
    edge = satisfice(model, z0, max_iter=600)
    assert edge.status != Status.INFEASIBLE and edge.k >= solved(satisfice(model, z0 + 1e-3)).k
    close(solved(satisfice(model, 50.0)).k, 0, atol=1e-7)
    for tau in (50.0, float(z0) - 1):
        _, (dx, dk) = jax.jvp(lambda tau: x_and_k(model, tau), (tau,), (1.0,))
        # At the loose target x is not unique, and its derivative is only bounded.
        assert np.abs(dx).max() <= (1 if tau == 50 else 0)
        close(dk, 0, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "gamma", "margin"), [(916, 3, 0.04), (1019, 1, 0.005)])
def test_solved_is_right_to_ten_tolerances_on_stiff_draws(seed, gamma, margin):
    """Here the gap closes early, at a point that only its dual residual shows to be wrong."""
    model = model_of(market.draw(100, seed), 10.0, gamma)
    tau = empirical(model).value + margin
    close(solved(satisfice(model, tau)).k, solved(satisfice(model, tau, tol=1e-8)).k, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("a", [2.0, 4.0, 6.0])
def test_a_target_just_above_z0_does_not_stall(a):
    model = model_of(a=a)
    solved(satisfice(model, empirical(model).value + 1e-5, max_iter=1000))


@pytest.mark.slow
def test_the_derivative_where_a_multiplier_is_tiny():
    """Here a point within 1e-9 of optimal still has the wrong active set."""
    returns = market.draw(100, 1065)
    model = model_of(returns, 6.0, 1.0, Box(returns.min() - 0.1, returns.max() + 0.1))
    tau = float(empirical(model).value) + 0.005
    expected = central_difference(lambda t: solved(satisfice(model, t, tol=1e-10)).x, tau, 1, 3e-5)
    near(jax.jvp(lambda tau: x_and_k(model, tau), (tau,), (1.0,))[1][0], expected, 1e-3)


@pytest.mark.slow
def test_derivatives_in_all_the_data():
    random = np.random.default_rng(0)
    at = {
        "returns": RETURNS + 0.01 * random.normal(size=RETURNS.shape),
        "a": 3.0,
        "gamma": 2.5,
        "lo": -0.8,
        "tau": -0.09,
    }
    at, direction = (
        jax.tree.map(jnp.asarray, at),
        jax.tree.map(lambda v: random.normal(size=np.shape(v)), at),
    )

    def score(p, tol=None):
        found = satisfice(
            model_of(p["returns"], p["a"], p["gamma"], Box(p["lo"], 0.6)), p["tau"], tol=tol
        )
        return found.k + found.x @ np.arange(8.0)

    gradient = jax.grad(score)(at)
    for name in at:
        only = {key: direction[key] * (key == name) for key in at}
        expected = central_difference(lambda p: score(p, 1e-11), at, only, 1e-5)
        close(np.sum(gradient[name] * direction[name]), expected, rtol=1e-3)


def test_robust_at_the_matching_radius():
    model, tau = model_of(), -0.1
    (_, k), (_, slope) = jax.jvp(lambda tau: x_and_k(model, tau), (tau,), (1.0,))
    close(solved(jaxrs.robust(model, -1 / slope)).value, tau - k / slope, rtol=1e-5)


@pytest.mark.slow
def test_the_audit_never_exceeds_the_solver():
    for a, gamma in [(1, 1), (4, 3), (6, 8)]:
        model = model_of(RETURNS, a, gamma)
        tau = empirical(model).value + 0.02
        found = satisfice(model, tau)
        assert 0 < solved(jaxrs.audit(model, found.x, tau)).k <= found.k * (1 + 1e-5)


def test_units_do_not_matter():
    lo, hi = model_of().support.bounds(8)
    fractions = satisfice(model_of(), -0.1)
    percent = satisfice(model_of(100 * RETURNS, 0.02, support=Box(100 * lo, 100 * hi)), -10.0)
    close(solved(percent).x, fractions.x, atol=1e-4)
    close(percent.k, fractions.k, rtol=1e-5)


@pytest.mark.slow
def test_degenerate_samples():
    constant = RETURNS.copy()
    constant[:, 2] = 0.05
    models = [
        model_of(np.tile(RETURNS[:2], (50, 1))),
        model_of(constant),
        model_of(support=Box(RETURNS.min(), RETURNS.max())),
        model_of(a=0.0),
        model_of(a=1e-7),
    ]
    found = [solved(satisfice(model, empirical(model).value + 0.01)) for model in models]
    close(found[-1].k, found[-2].k, rtol=1e-5)
    # With a linear loss the affine rule is exact.
    tau = empirical(models[3]).value + 0.01
    close(jaxrs.audit(models[3], found[3].x, tau).k, found[3].k, rtol=1e-4)


@pytest.mark.slow
def test_one_sample_of_one_asset_with_both_methods():
    model = portfolio([[0.1]], 1.0, support=Box(-0.5, 0.5), rule="dual")
    expected = (np.expm1(0.5) - 0.2) / 0.6
    close(jaxrs.audit(model, [1.0], 0.2).k, expected, rtol=1e-9)
    admm, pdhg = (solved(satisfice(model, 0.2, method=method)).k for method in ("admm", "pdhg"))
    close([admm, pdhg], expected, rtol=1e-5)


def test_new_values_do_not_recompile():
    satisfice(model_of(), 0.0)
    with compilations() as compiled:
        solved(satisfice(model_of(market.draw(101, 12), 3, 2), 0.01))
        assert not compiled
        jax.jit(lambda v: v + 1)(RETURNS)  # the control: a compilation is seen
    assert len(compiled) == 1


@pytest.mark.slow
def test_padding_changes_neither_the_answer_nor_its_derivative():
    """A plain call is padded to 104 samples, and one under `jit` is not."""

    def with_slope(tau):
        return jax.jvp(lambda tau: x_and_k(model_of(), tau), (tau,), (1.0,))

    padded, exact = with_slope(-0.1), jax.jit(with_slope)(-0.1)
    for ours, theirs in zip(jax.tree.leaves(padded), jax.tree.leaves(exact), strict=True):
        near(ours, theirs, 1e-4)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match=r"returns holds NaN at index \[1, 0\]"):
        portfolio([[0.1], [np.nan]], 1.0)
    with pytest.raises(ValueError, match="Row 1 of samples lies outside the support"):
        portfolio([[0.1], [0.9]], 1.0, support=Box(-0.5, 0.5))
    with pytest.raises(ValueError, match="risk aversion"):
        portfolio(RETURNS, -1.0)
    with pytest.raises(ValueError, match="tau must be a scalar"):
        satisfice(model_of(), [0.1, 0.2])
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        satisfice(model_of(), 0.1)


def test_markowitz():
    x = solved(jaxrs.solve(jaxrs.models.markowitz(RETURNS, 5.0))).x
    gradient = RETURNS.mean(axis=0) - 5 * np.cov(RETURNS.T, bias=True) @ x
    close(gradient @ x, gradient.max(), atol=1e-6)


@pytest.mark.slow
def test_tuning_beats_a_grid(optimised):
    model, held_out = model_of(), market.draw(400, 5)
    tuned = solved(jaxrs.tune(model, validation=held_out, ridge=0))
    grid = [satisfice(model, tuned.z0 + margin).x for margin in np.geomspace(1e-4, 0.5, 32)]
    assert tuned.validation_loss <= min(np.mean(model.losses(x, held_out)) for x in grid) + 1e-7
    assert tuned.validation_loss == tuned.history.validation_loss.min()
    close(np.mean(model.losses(tuned.x, held_out)), tuned.validation_loss, atol=1e-7)
    close(tuned.k, satisfice(model, tuned.tau).k, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("a", "count", "seed", "tol"),
    [(9.0, 100, 0, None), (10.0, 100, 0, None), (10.0, 100, 2, None)]
    + [(14.0, 24, seed, 0.9) for seed in (2, 3, 4, 6)],
)
def test_an_answer_that_drowns_in_the_cast_loss_is_not_solved(a, count, seed, tol, optimised):
    """At the support's worst corner this loss is 1e20 or more. Its residuals seldom round to
    nothing, but a loose tolerance lets them pass as if they had."""
    returns = market.draw(count, seed)
    support = Box(returns.min() - 0.1, returns.max() + 0.1)
    model = portfolio(returns, a, Budgeted(3.0), support, bounds=(-0.3, 0.8), rule="dual")
    tau = float(empirical(model).value) + 0.01
    found = satisfice(model, tau, tol=tol, max_iter=1500)
    assert found.status != Status.SOLVED or found.k >= jaxrs.audit(model, found.x, tau).k
