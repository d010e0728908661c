"""The tuner's options. Its race with a grid shares the compilations of `test_portfolio.py`."""

import numpy as np
import optax

import jaxrs
from jaxrs.cli import market
from jaxrs.tuning.folds import split
from tests.support import close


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
