"""Do the estimators pass all of scikit-learn's own checks? Their many shapes make this slow."""

from collections import Counter
from pathlib import Path

from sklearn.utils.estimator_checks import check_estimator

from jaxrs.sklearn import SatisficingClassifier, SatisficingRegressor


def main(data: Path | None) -> None:
    for estimator in (SatisficingRegressor(), SatisficingClassifier()):
        results = check_estimator(estimator, on_fail=None, on_skip=None)
        for result in results:
            if result["status"] != "passed":
                print(f"  {result['check_name']} {result['status']}: {result['exception']}")
        print(estimator, dict(Counter(result["status"] for result in results)), flush=True)
