"""How do the estimators score beside scikit-learn's own tuned linear models, on raw columns?"""

from pathlib import Path

from sklearn import datasets, linear_model
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from bench import common
from jaxrs.sklearn import SatisficingClassifier, SatisficingRegressor


def main(data: Path | None) -> None:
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
