"""The tuner's options. Its race with a grid shares the compilations of `test_portfolio.py`."""

import jax
import numpy as np
import optax
import pytest

import jaxrs
from jaxrs.cli import market
from jaxrs.runtime.records import replace
from jaxrs.satisficing import solving
from jaxrs.satisficing.rules.engine import RULES
from jaxrs.tuning.folds import split
from tests.support import close


@pytest.mark.slow
def test_tuning_gamma_with_own_optimiser_and_metric():
    """The metric asks for weights that a Γ of about 2.5 gives, so the best Γ is at neither limit."""
    model = jaxrs.models.portfolio(market.draw(30, 0), 4.0, jaxrs.Budgeted(3))
    wanted = np.array([[0.24, 0.14, 0, 0, 0.2, 0.08, 0.14, 0.2]])

    def miss(x, samples):
        return ((x - samples) ** 2).sum(axis=1)

    tuned = jaxrs.tune(
        model, validation=wanted, gamma=True, optimizer=optax.adam(0.05), metric=miss, steps=3
    )
    close(tuned.validation_loss, miss(tuned.x, wanted)[0], rtol=1e-10)
    history = tuned.history
    assert 1 < tuned.gamma < 8 and np.ptp(history.gamma[history.descent == 1]) > 0
    assert tuned.validation_loss < history.validation_loss[history.descent == 0].min()


def test_folds():
    rows = np.arange(23.0)[:, None]
    training, held_out = split(rows, 4, True, 0)
    assert all(
        sorted([*a.ravel(), *b.ravel()]) == list(range(23))
        for a, b in zip(training, held_out, strict=True)
    )
    assert np.unique(held_out).size == 20
    training, held_out = split(rows, 4, False, 0)
    assert (training.max(axis=1) < held_out.min(axis=1)).all() and held_out.max() == 22


def tuning(**options):
    model = jaxrs.models.portfolio(market.draw(30, 0), 4.0, jaxrs.Budgeted(3))
    return jaxrs.tune(model, validation=market.draw(300, 1), **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer",
    [optax.lbfgs(), optax.rprop(0.1), optax.adam(optax.linear_schedule(0.0, 0.2, 2))],
    ids=["lbfgs", "rprop", "warm-up"],
)
def test_any_optimiser_takes_steps(optimizer):
    history = tuning(optimizer=optimizer, steps=3).history
    path = history.validation_loss[history.descent == 1]
    assert len(path) > 1 and path.min() < path[0]


@pytest.mark.slow
def test_tuned_scales_end_below_the_target_alone():
    plain, scaled = tuning(), tuning(scale=True)
    assert scaled.validation_loss < plain.validation_loss - 1e-5 and plain.scale is None
    model = jaxrs.models.portfolio(market.draw(30, 0), 4.0, jaxrs.Budgeted(3, scale=scaled.scale))
    close(jaxrs.satisfice(model, scaled.tau).k, scaled.k, rtol=1e-4)


@pytest.mark.slow
def test_a_slope_that_is_not_trusted_is_not_followed(monkeypatch):
    def doubting(*arguments):
        check = RULES.check(*arguments)
        return check._replace(trusted=False)

    def backwards(*arguments):
        return jax.tree.map(lambda value: -value, RULES.implicit(*arguments))

    expected = tuning(steps=2).history.validation_loss
    monkeypatch.setattr(solving, "RULES", RULES._replace(check=doubting, implicit=backwards))
    close(tuning(steps=2).history.validation_loss, expected, atol=1e-6)


@pytest.mark.slow
def test_the_slopes_of_a_smooth_model_are_trusted(monkeypatch):
    verdicts = []

    def watched(*arguments):
        check = RULES.check(*arguments)
        verdicts.append(bool(check.trusted))
        return check

    monkeypatch.setattr(solving, "RULES", RULES._replace(check=watched))
    jaxrs.tune(jaxrs.models.portfolio(market.draw(100, 0), 4.0), steps=3)
    assert len(verdicts) >= 5 and np.mean(verdicts) >= 0.9


@pytest.mark.slow
@pytest.mark.parametrize("side", [-1, 1], ids=["looser", "tighter"])
def test_a_final_solve_that_runs_out_gives_way_to_another_target(monkeypatch, side):
    model = jaxrs.models.portfolio(market.draw(100, 0), 4.0)
    best, satisfice = jaxrs.tune(model, 2, steps=0), solving.satisfice

    def stalling(model, tau):
        found = satisfice(model, tau)
        stalls = side * (tau - best.tau) > -1e-12
        return replace(found, status=jaxrs.Status.MAX_ITER) if stalls else found

    monkeypatch.setattr(solving, "satisfice", stalling)
    tuned, history = jaxrs.tune(model, 2, steps=0), best.history
    assert tuned.status == jaxrs.Status.SOLVED
    left = side * (history.tau - best.tau) < -1e-12
    close(tuned.validation_loss, history.validation_loss[left].min(), rtol=1e-9)


def test_weights_reach_the_folds_and_the_score():
    returns, weights = market.draw(32, 0), np.tile([1.0, 3.0, 0.0, 2.0], 8)
    returns[weights == 0] = 9.0
    model = jaxrs.models.portfolio(returns, 4.0, jaxrs.Budgeted(3), sample_weight=weights)
    tuned, (training, held_out) = (
        jaxrs.tune(model, 2, steps=0),
        split(np.flatnonzero(weights), 2, True, 0),
    )
    expected = 0.0
    for kept, left in zip(training, held_out, strict=True):
        own = np.where(np.isin(np.arange(32), kept), weights, 0)
        x = jaxrs.empirical(
            jaxrs.models.portfolio(returns, 4.0, jaxrs.Budgeted(3), sample_weight=own)
        ).x
        expected += weights[left] @ np.expm1(-4 * returns[left] @ x) / 4 / weights.sum()
    close(tuned.empirical_validation_loss, expected, atol=1e-4)
