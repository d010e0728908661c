"""Folds hold the samples that have weight, traced or not, and nothing is fitted without them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.model_selection import KFold

import jaxrs
from jaxrs.cli import market
from jaxrs.sklearn import SatisficingClassifier, SatisficingRegressor
from jaxrs.tuning import folds
from tests.support import close, solved


def shares(rows, count):
    return np.stack([np.bincount(p, s, count) for p, s in zip(*map(np.asarray, rows), strict=True)])


@pytest.mark.parametrize("shuffle", [True, False])
def test_traced_weights_give_the_folds_of_the_samples_that_count(shuffle):
    def made(counted):
        return folds.of(*folds.split(counted, 3, shuffle, 7), *folds.largest(41, 3, shuffle))

    traced = jax.jit(made)
    for seed in range(20):
        counted = np.random.default_rng(seed).random(41) < (seed + 8) / 26
        samples, block = np.flatnonzero(counted), counted.sum() // (3 if shuffle else 6)
        order = samples[np.random.default_rng(7).permutation(samples.size)] if shuffle else samples
        first = 0 if shuffle else samples.size - 3 * block
        held = [order[first + fold * block :][:block] for fold in range(3)]
        kept = [
            np.setdiff1d(samples, h) if shuffle else samples[i * block :][:first]
            for i, h in enumerate(held)
        ]
        for found in (traced(counted), made(counted)):
            for rows, expected in zip(found, (kept, held), strict=True):
                close(shares(rows, 41), [np.isin(range(41), e) for e in expected], atol=1e-12)


@pytest.mark.slow
def test_a_batch_with_zero_weights_is_the_plain_call():
    returns = market.draw(24, 0)[:, :4]
    weights = np.stack([np.arange(24) % 2, np.arange(24) > 8, np.arange(24) < 1]) * 1.0

    def tuned(weights):
        return jaxrs.tune(jaxrs.models.portfolio(returns, 2.0, sample_weight=weights), 2, steps=0)

    found = jaxrs.batch(tuned, weights)
    assert found.status.tolist() == [jaxrs.Status.SOLVED] * 2 + [jaxrs.Status.INVALID_INPUT]
    close(found.validation_loss[:2], [solved(tuned(w)).validation_loss for w in weights[:2]], 1e-4)


@pytest.mark.slow
def test_a_metric_that_is_never_finite():
    model = jaxrs.models.portfolio(market.draw(24, 0)[:, :4], 2.0)
    with pytest.raises(ValueError, match="finite validation loss"):
        jaxrs.tune(model, 2, steps=0, metric=lambda x, z: jnp.log(-x.sum()))


@pytest.mark.parametrize("estimator", [SatisficingRegressor, SatisficingClassifier])
def test_an_estimator_with_no_usable_fold(estimator):
    X, y = np.arange(12.0)[:, None], np.arange(12) % 2
    list(spent := KFold(3).split(X))
    for cv, weights in (([], None), (spent, None), ([(np.arange(6), [11])], np.arange(12) < 11)):
        with pytest.raises(ValueError, match="none has weight"):
            estimator(cv=cv).fit(X, y, weights)
