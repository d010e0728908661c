"""The estimators, on one shape of data. `python -m bench estimator_checks` runs all of
scikit-learn's checks, whose many shapes each compile."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest

from tests.support import close

pytest.importorskip("sklearn")
from sklearn.model_selection import cross_val_score  # noqa: E402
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
    repeated = SatisficingRegressor(steps=0).fit(
        RAW.loc[RAW.index.repeat(weights)], y.repeat(weights)
    )
    close(SatisficingRegressor(steps=0).fit(RAW, y, weights).coef_, repeated.coef_, rtol=1e-9)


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
