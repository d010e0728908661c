"""The estimators, on one shape of data. `python -m bench estimator_checks` runs all of
scikit-learn's checks, whose many shapes each compile."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest

from tests.support import close

pytest.importorskip("sklearn")
from sklearn.model_selection import PredefinedSplit, cross_val_score  # noqa: E402
from sklearn.pipeline import make_pipeline  # noqa: E402
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder  # noqa: E402

from jaxrs.sklearn import SatisficingClassifier, SatisficingRegressor  # noqa: E402

RANDOM = np.random.default_rng(0)
PLAIN = RANDOM.normal(size=(48, 2))
RAW = pd.DataFrame(PLAIN * [1e4, 1e-3] + [5e5, 0], columns=["income", "rate"])


def test_regressor_on_raw_columns_without_float64():
    y = 100 * (PLAIN @ [1.0, -2.0] + 0.05 * RANDOM.normal(size=48)) + 7
    with jax.enable_x64(False):
        fitted = SatisficingRegressor(steps=0).fit(RAW, y)
        assert not jax.config.jax_enable_x64
    close(fitted.coef_, [1e-2, -2e5], rtol=0.05)
    close(pickle.loads(pickle.dumps(fitted)).predict(RAW), y, atol=25)

    weights = RANDOM.integers(1, 4, 48)
    splits = [PredefinedSplit((np.arange(48) % 3).repeat(times)) for times in (1, weights)]
    weighted = SatisficingRegressor(steps=0, cv=splits[0]).fit(RAW, y, weights)
    repeated = SatisficingRegressor(steps=0, cv=splits[1])
    repeated.fit(RAW.loc[RAW.index.repeat(weights)], y.repeat(weights))
    close(weighted.coef_, repeated.coef_, rtol=1e-6)


def test_weights_that_are_all_alike_change_nothing():
    X = RANDOM.normal(size=(30, 12))
    y = X[:, 0] + RANDOM.normal(size=30)
    plain, heavy = (SatisficingRegressor().fit(X, y, np.full(30, w)).coef_ for w in (1, 5))
    close(heavy, plain, atol=1e-4)


def test_one_wild_target_and_a_fixed_margin():
    y = PLAIN @ [3.0, -2.0] + 0.1 * RANDOM.normal(size=48) + 999 * (np.arange(48) == 7)
    close(SatisficingRegressor().fit(PLAIN, y).coef_, [3, -2], atol=0.3)
    tight, loose = (SatisficingRegressor(margin=m).fit(PLAIN, y) for m in (0.01, 0.05))
    close(loose.tau_ - tight.tau_, 0.04, rtol=1e-6)
    assert loose.k_ < tight.k_


@pytest.mark.parametrize("penalty", ["l2", "l1"])
def test_easy_data_never_raise(penalty):
    X, weights = np.column_stack([PLAIN, np.ones(48)]), np.arange(48) % 3 + 1
    for y in (np.full(48, 2.5), np.zeros(48), PLAIN @ [1.0, 2.0] + 3):
        close(SatisficingRegressor(penalty=penalty).fit(X, y, weights).predict(X), y, atol=1e-2)
    close(SatisficingRegressor(penalty=penalty).fit(X[:1], [4.0]).predict(X), 4)


def test_noise_gives_the_base_rate():
    X, labels = np.random.default_rng(2).normal(size=(60, 2)), np.arange(60) % 10 > 0
    close(SatisficingClassifier().fit(X, labels).predict_proba(X)[:, 1].mean(), 0.9, atol=0.01)
    close(SatisficingClassifier(margin=5.0).fit(X, labels).predict_proba(X)[:, 1], 0.9, atol=1e-3)


def test_rows_in_another_order_or_hidden_are_refused():
    with pytest.raises(ValueError, match="another order"):
        SatisficingRegressor().fit(RAW, RAW.rate, RAW.income[::-1])
    with pytest.raises(ValueError, match="masked"):
        SatisficingRegressor().fit(np.ma.masked_less(PLAIN, 0), RAW.rate)


@pytest.mark.slow
def test_classifier_with_three_named_classes_in_a_pipeline():
    labels = np.array(["low", "mid", "top"])[np.argmax(PLAIN @ [[-1, 0, 1], [-1, 1.5, -1]], axis=1)]
    pipeline = make_pipeline(FunctionTransformer(), SatisficingClassifier(steps=0))
    assert cross_val_score(pipeline, RAW, labels, cv=2, error_score="raise").mean() > 0.8
    fitted = pipeline.fit(RAW[:24], labels[:24])
    chances = fitted.predict_proba(RAW)
    close(chances.sum(axis=1), 1, atol=1e-12)
    assert list(fitted.classes_[chances.argmax(axis=1)]) == list(fitted.predict(RAW))
    with pytest.raises(ValueError, match="one class"):
        SatisficingClassifier().fit(RAW, np.zeros(48))


@pytest.mark.parametrize("noise", [0.05, 0.2, 0.3])
def test_separable_classes(noise):
    """The loss then fades to about 1e-8 along a ray."""
    labels = np.arange(24) % 2
    X = labels[:, None] + noise * np.random.default_rng(1).normal(size=(24, 2)) * [0.5, 1]
    fitted = SatisficingClassifier(steps=0).fit(X, labels)
    assert fitted.predict_proba(X)[np.arange(24), labels].min() > 0.9


@pytest.mark.slow
def test_a_categorical_column_as_a_sparse_matrix():
    levels = RANDOM.integers(0, 4, 800)
    labels = RANDOM.random(800) < np.array([0.8, 0.1, 0.9, 0.2])[levels]
    X = OneHotEncoder().fit_transform(levels[:, None])
    best = np.mean(labels == (levels % 2 == 0))
    assert SatisficingClassifier().fit(X, labels).score(X, labels) == best > 0.8
    means = np.array([3.0, -1, 0, 2])
    y = means[levels] + RANDOM.integers(-1, 2, 800)
    close(SatisficingRegressor().fit(X, y).predict(np.eye(4)), means, atol=0.15)
