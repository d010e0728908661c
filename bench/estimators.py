"""How do the estimators score beside scikit-learn's own tuned linear models, on raw columns?"""

import tempfile
from pathlib import Path

import numpy as np
from sklearn import datasets, linear_model
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from bench import common, wall_clock
from jaxrs.sklearn import SatisficingClassifier, SatisficingRegressor

_FITS = """
import time
from sklearn import datasets, linear_model
from jaxrs.sklearn import SatisficingClassifier
X, y = datasets.make_classification(2500, 30, n_informative=10, flip_y=0.05, random_state=0)
SatisficingClassifier().fit(X[:500], y[:500])
"""
_AGAIN = """
for estimator in (SatisficingClassifier(), linear_model.LogisticRegressionCV()) * 3:
    began = time.perf_counter()
    estimator.fit(X[500:1000], y[500:1000])
    print(time.perf_counter() - began, estimator.score(X[1000:], y[1000:]))
"""


def _speed() -> None:
    with tempfile.TemporaryDirectory() as store:
        first, script = common.process(store, "-c", _FITS)[1], wall_clock.peer(0)[1]
        printed = common.process(store, "-c", _FITS + _AGAIN)[0]
    ours, theirs = np.median(np.array(printed.split(), float).reshape(3, 2, 2), axis=0)
    print(f"500 × 30, a process with a first fit: {first:.1f} s; CVXPY's script {script:.1f} s")
    for name, (seconds, score) in (("a second fit", ours), ("LogisticRegressionCV", theirs)):
        print(f"{name}: {seconds:.2f} s, accuracy {score:.3f}", flush=True)


def main(data: Path | None) -> None:
    _speed()
    logistic = linear_model.LogisticRegressionCV(scoring="neg_log_loss", max_iter=5000)
    races = [
        (
            "diabetes",
            "r2",
            datasets.load_diabetes(scaled=False),
            SatisficingRegressor,
            [linear_model.RidgeCV(), linear_model.LassoCV()],
        ),
        (
            "breast cancer",
            "accuracy",
            datasets.load_breast_cancer(),
            SatisficingClassifier,
            [logistic],
        ),
    ]
    for name, scoring, table, ours, theirs in races:
        entrants = [ours(), *(make_pipeline(StandardScaler(), model) for model in theirs)]
        for entrant in entrants:
            scores, seconds = common.timed(
                lambda e=entrant, t=table, s=scoring: cross_val_score(
                    e, t.data, t.target, scoring=s, cv=3, error_score="raise"
                )
            )
            shown = type(entrant[-1]).__name__ if hasattr(entrant, "named_steps") else entrant
            print(f"{name}, {scoring}: {shown} {scores.mean():.3f} in {seconds:.1f} s", flush=True)
