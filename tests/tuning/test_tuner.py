"""The tuner's options. Its race with a grid shares the compilations of `test_portfolio.py`."""

import jax
import numpy as np
import optax
import pytest

import jaxrs
from jaxrs.cli import market
from jaxrs.runtime.records import replace
from jaxrs.satisficing import solving
from jaxrs.tuning.folds import split
from tests.support import close, solved

MODEL = jaxrs.models.portfolio(market.draw(100, 0), 4.0)


def miss(x, samples):
    return ((x - samples) ** 2).sum(axis=1)


@pytest.mark.slow
def test_tuning_gamma_with_own_optimiser_and_metric():
    """The metric asks for weights that a Γ of about 2.5 gives, so the best Γ is at neither limit."""
    model = jaxrs.models.portfolio(market.draw(30, 0), 4.0, jaxrs.Budgeted(3))
    wanted = np.array([[0.24, 0.14, 0, 0, 0.2, 0.08, 0.14, 0.2]])

    tuned = jaxrs.tune(
        model, validation=wanted, gamma=True, optimizer=optax.adam(0.05), metric=miss, steps=8
    )
    close(tuned.validation_loss, miss(tuned.x, wanted)[0], atol=1e-7)
    history = tuned.history
    assert 1 < tuned.gamma < 8 and np.ptp(history.gamma[history.descent == 1]) > 0
    assert tuned.validation_loss < history.validation_loss[history.descent == 0].min()


def test_folds():
    training, held_out = split(np.ones(23, bool), 4, True, 0)
    close(training + held_out, 1)
    assert held_out.sum() == held_out.any(axis=0).sum() == 20
    training, held_out = split(np.ones(23, bool), 4, False, 0)
    assert all(
        np.flatnonzero(a).max() < np.flatnonzero(b).min()
        for a, b in zip(training, held_out, strict=True)
    )
    assert held_out[-1, -1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer",
    [optax.lbfgs(), optax.rprop(0.1), optax.adam(optax.linear_schedule(0.0, 0.2, 2))],
    ids=["lbfgs", "rprop", "warm-up"],
)
def test_any_optimiser_takes_steps(optimizer):
    """The metric asks for the weights of a target that lies between two of the sweep's."""
    model = jaxrs.models.portfolio(market.draw(100, 0), 4.0, jaxrs.Budgeted(3))
    tau = jaxrs.empirical(model).value + 0.009
    wanted = solved(jaxrs.satisfice(model, tau, ridge=0.05)).x[None]
    history = jaxrs.tune(
        model, validation=wanted, ridge=0.05, optimizer=optimizer, metric=miss, steps=3
    ).history
    path = history.validation_loss[history.descent == 1]
    assert path.min() < path[0] / 2 and path[0] > 1e-4


@pytest.mark.slow
def test_tuned_scales_end_below_the_target_alone():
    model = jaxrs.models.portfolio(market.draw(100, 0), 4.0, jaxrs.Budgeted(3))
    plain, scaled = (
        jaxrs.tune(model, validation=market.draw(300, 1), scale=scale) for scale in (False, True)
    )
    assert scaled.validation_loss < plain.validation_loss - 1e-5 and plain.scale is None
    model = jaxrs.models.portfolio(market.draw(100, 0), 4.0, jaxrs.Budgeted(3, scale=scaled.scale))
    close(jaxrs.satisfice(model, scaled.tau, ridge=scaled.ridge).k, scaled.k, rtol=1e-4)


def test_a_final_solve_that_runs_out_gives_way_to_another_target(monkeypatch):
    best, satisfice = jaxrs.tune(MODEL, 2, steps=0), solving.satisfice

    def stalling(model, tau, **settings):
        found = satisfice(model, tau, **settings)
        stalls = model.sample_weight is None and abs(tau - best.tau) < 1e-7
        return replace(found, status=np.int32(jaxrs.Status.MAX_ITER)) if stalls else found

    monkeypatch.setattr(solving, "satisfice", stalling)
    tuned = solved(jaxrs.tune(MODEL, 2, steps=0))
    assert abs(tuned.tau - best.tau) > 1e-4 and tuned.validation_loss > best.validation_loss


@pytest.mark.parametrize("robust", [False, True])
def test_what_is_reported_is_that_of_cold_solves_on_weighted_folds(robust):
    returns, weights = market.draw(64, 0), np.tile([1.0, 3.0, 0.0, 2.0], 16)
    returns[weights == 0] = 9.0
    model = jaxrs.models.portfolio(returns, 4.0, sample_weight=weights)
    tuned, expected = solved(jaxrs.tune(model, 2, robust=robust)), np.zeros(2)
    assert (tuned.tau is None) == robust == (tuned.radius is not None)

    def decide(model):
        if robust:
            return jaxrs.robust(model, tuned.radius, ridge=tuned.ridge)
        tau = jaxrs.empirical(model).value + tuned.tau - tuned.z0
        return jaxrs.satisfice(model, tau, ridge=tuned.ridge)

    for kept, left in zip(*split(weights > 0, 2, True, 0), strict=True):
        fold = jaxrs.models.portfolio(
            returns, 4.0, support=model.support, sample_weight=weights * kept
        )
        for i, found in enumerate((decide(fold), jaxrs.empirical(fold))):
            expected[i] += (weights * left) @ np.expm1(-4 * returns @ found.x) / 4 / weights.sum()
    close([tuned.validation_loss, tuned.empirical_validation_loss], expected, atol=1e-5)
    close(decide(model).x, tuned.x, atol=1e-5)
    assert tuned.validation_loss <= tuned.empirical_validation_loss


def test_the_search_ends_where_k_reaches_zero_and_the_last_bit_changes_nothing():
    returns, limits = market.draw(60, 1) / 5, {"previous": np.full(8, 1 / 8), "cost": 0.002}
    first, second = (
        solved(jaxrs.tune(model := jaxrs.models.portfolio(each, 4.0, **limits), 3, shuffle=False))
        for each in (returns, np.nextafter(returns, 1))
    )
    close(first.x, second.x, atol=1e-3)
    worst = np.expm1(-4 * model.support.bounds(8)[0][0]) / 4
    assert first.history.tau.max() <= worst * (1 + 1e-4)
    close(jaxrs.audit(model, second.x, second.tau).k, second.k, rtol=1e-5)
    assert second.k <= 1.01 * jaxrs.satisfice(model, second.tau).k + 1e-9


def test_the_empirical_decision_wins_where_it_validates_best():
    tuned = solved(jaxrs.tune(MODEL, validation=MODEL.samples))
    assert tuned.tau == tuned.z0 and tuned.validation_loss == tuned.empirical_validation_loss
    close(tuned.x, tuned.empirical_x, atol=2e-3)


@pytest.mark.slow
def test_a_batch_of_tunings_gives_the_plain_answers():
    def tuning(returns):
        return jaxrs.tune(jaxrs.models.portfolio(returns, 4.0), 3, steps=4)

    draws = np.stack([market.draw(30, seed) for seed in range(3)])
    draws[2, 0, 0] = np.nan
    found = jax.jit(jax.vmap(tuning))(draws)
    assert found.status.tolist() == [0, 0, jaxrs.Status.INVALID_INPUT] and "17 points" in repr(
        found
    )
    for i, plain in enumerate(map(tuning, draws[:2])):
        close(found.history.validation_loss[i], plain.history.validation_loss, atol=1e-5)
        close([found.tau[i], *found.x[i]], [plain.tau, *plain.x], atol=1e-3)
    with pytest.raises(ValueError, match="no derivative"):
        jax.grad(lambda returns: tuning(returns).k)(draws[0])


@pytest.mark.slow
def test_the_loosest_target_scores_each_folds_least_fragile_decision():
    """Where `k` is zero, a fee keeps what is held. Just short of that, a fold would trade."""
    returns, held = market.draw(60, 3), np.array([0.5, 0.3, 0.2, 0, 0, 0, 0, 0])
    model = jaxrs.models.portfolio(returns, 1.0, previous=held, cost=1e-3)
    losses = jaxrs.tune(model, 3, steps=0).history.validation_loss
    close(losses[11], np.expm1(-returns @ held).mean(), atol=1e-7)
