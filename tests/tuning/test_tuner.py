"""The tuner's options. Its race with a grid shares the compilations of `test_portfolio.py`."""

import numpy as np
import optax

import jaxrs
from jaxrs.cli import market
from jaxrs.tuning.folds import split
from tests.support import close


def test_tuning_gamma_with_own_optimiser_and_metric():
    model, held_out = (
        jaxrs.models.portfolio(market.draw(30, 0), 4.0, jaxrs.Budgeted(3)),
        market.draw(200, 1),
    )

    def variance(x, samples):
        return (samples @ x).var()

    tuned = jaxrs.tune(
        model, validation=held_out, gamma=True, optimizer=optax.adam(0.1), metric=variance, steps=3
    )
    close(tuned.validation_loss, variance(tuned.x, held_out), rtol=1e-10)
    assert 1 <= tuned.gamma <= 8 and np.ptp(tuned.history.gamma[tuned.history.descent == 1]) > 0
    assert tuned.validation_loss <= tuned.history.validation_loss[tuned.history.descent == 0].min()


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
