"""scikit-learn estimators that tune their own target. They need the `sklearn` extra."""

from typing import Any, Self

import jax
import numpy as np
import scipy.sparse
import scipy.special

from jaxrs import losses, models
from jaxrs.runtime import checks
from jaxrs.runtime.status import require_solved
from jaxrs.satisficing.model import Model, as_weights
from jaxrs.satisficing.penalties import L1, L2, LInf
from jaxrs.satisficing.solving import empirical
from jaxrs.tuning.folds import by_copies
from jaxrs.tuning.tuner import on_folds

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils import check_random_state
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        'jaxrs.sklearn needs scikit-learn. Install the extra "jaxrs[sklearn]"; in a checkout, '
        'pip install ".[sklearn]".',
        name=error.name,
    ) from error

__all__ = ["SatisficingClassifier", "SatisficingRegressor"]

_PENALTIES: dict[str, Any] = {"l1": L1, "linf": LInf, "l2": L2}


def _distinct(X: np.ndarray, y: np.ndarray, sample_weight: Any) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows `(X, y)` that have weight, and their weights.

    So whole weights equal repeats exactly. The folds share a row's weight out again (`by_copies`).
    """
    given = np.ones(len(y)) if sample_weight is None else np.asarray(sample_weight, float)
    given = np.full(len(y), given) if given.ndim == 0 else given
    as_weights(given, len(y))
    # Standardised columns are dense whatever they were.
    table = np.column_stack(
        [scipy.sparse.csr_array(X).toarray() if scipy.sparse.issparse(X) else X, y]
    )
    rows, place = np.unique(table[given > 0], axis=0, return_inverse=True)
    return rows, np.bincount(place.ravel(), given[given > 0])


def _standardised(columns: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """The columns with mean zero and variance one, then the means and the deviations.

    A constant column becomes zero, and its deviation infinite, so that it gets no coefficient.
    """
    weights = weights / weights.sum()
    mean = weights @ columns
    deviation = np.sqrt(weights @ (columns - mean) ** 2)
    deviation = np.where(deviation > 1e-12 * np.abs(mean), deviation, np.inf)
    return (columns - mean) / deviation, mean, deviation


class _Satisficing(BaseEstimator):
    penalty: str
    folds: int
    steps: int
    random_state: Any
    rule: str | None = None  # also for an estimator that was pickled without one

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _options(self, weights: np.ndarray) -> dict[str, Any]:
        if self.penalty not in _PENALTIES:
            raise ValueError(f"penalty must be one of {list(_PENALTIES)}, not {self.penalty!r}.")
        rule = self.rule or ("exact" if self.penalty == "l2" else "tight")
        return {"penalty": _PENALTIES[self.penalty](), "rule": rule, "sample_weight": weights}

    def _tuned(self, model: Model, counts: np.ndarray) -> tuple[np.ndarray, float, float]:
        """The decision, its target and its fragility."""
        if len(model.samples) == 1:
            plain = empirical(model)
            return np.array(plain.x), float(plain.value), np.nan
        seed = int(check_random_state(self.random_state).randint(2**31))
        folds = min(
            checks.as_count(self.folds, "folds", 2), int(np.maximum(np.round(counts), 1).sum())
        )
        found = on_folds(model, by_copies(model, counts, folds, seed), self.steps, False, {})
        require_solved(found.status, "The solve at the tuned target")
        return np.array(found.x), float(found.tau), float(found.k)

    def _linear(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, X, dtype=np.float64, accept_sparse="csr", reset=False)
        return X @ self.coef_.T + self.intercept_


class SatisficingRegressor(RegressorMixin, _Satisficing):
    """Linear regression with the Huber loss, at a target chosen by cross-validation.

    The columns and the target are standardised, and all of them may drift.

    Args:
        delta: Where the loss turns linear, in standard deviations of the target.
        penalty: The cost of moving a sample. With "l2" samples may move anywhere. With "l1" or
            "linf" they stay within a tenth beyond each column's range, and a fit takes longer.
        folds: The number of cross-validation folds.
        steps: The most gradient steps from each starting point.
        random_state: For shuffling the folds.
        rule: As for `Composite`. By default "exact" under "l2", where all rules agree, and "tight"
            otherwise. "exact" is quicker under those too.

    Attributes:
        coef_: The coefficients, in the units of the raw columns.
        intercept_: The intercept.
        tau_: The target for the mean loss, on the standardised data.
        k_: The fragility at that target.
    """

    def __init__(
        self,
        *,
        delta: float = 1.0,
        penalty: str = "l2",
        folds: int = 5,
        steps: int = 4,
        random_state: Any = 0,
        rule: str | None = None,
    ):
        self.delta, self.penalty, self.folds = delta, penalty, folds
        self.steps, self.random_state, self.rule = steps, random_state, rule

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit on the rows of `X`, their targets `y`, and their non-negative weights."""
        X, y = validate_data(self, X, y, dtype=np.float64, accept_sparse="csr", y_numeric=True)
        with jax.enable_x64(True):
            rows, weights = _distinct(X, y, sample_weight)
            rows, mean, deviation = _standardised(rows, weights)
            loss, options = losses.Huber(self.delta), self._options(weights)
            x, self.tau_, self.k_ = self._tuned(
                models.regression(rows[:, :-1], rows[:, -1], loss, **options), weights
            )
        x *= np.nan_to_num(deviation[-1], posinf=0.0)
        self.coef_ = x[:-1] / deviation[:-1]
        self.intercept_ = float(mean[-1] + x[-1] - self.coef_ @ mean[:-1])
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The prediction for each row of `X`."""
        return self._linear(X)


class SatisficingClassifier(ClassifierMixin, _Satisficing):
    """Logistic regression, at a target chosen by cross-validation.

    The columns are standardised and may drift; labels do not. Several classes are fitted one against
    the rest.

    Args:
        bound: A limit on each standardised coefficient, so that separable classes have a best fit.
        penalty: As for `SatisficingRegressor`.
        folds: The number of cross-validation folds.
        steps: The most gradient steps from each starting point.
        random_state: For shuffling the folds.
        rule: As for `SatisficingRegressor`.

    Attributes:
        classes_: The labels, in order.
        coef_: The coefficients in the units of the raw columns: one row for two classes, and else
            one for each class.
        intercept_: One for each of those rows.
        tau_: The target for the mean loss of each.
        k_: The fragility of each.
    """

    def __init__(
        self,
        *,
        bound: float = 10.0,
        penalty: str = "l2",
        folds: int = 5,
        steps: int = 4,
        random_state: Any = 0,
        rule: str | None = None,
    ):
        self.bound, self.penalty, self.folds = bound, penalty, folds
        self.steps, self.random_state, self.rule = steps, random_state, rule

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit on the rows of `X`, their labels `y`, and their non-negative weights."""
        X, y = validate_data(self, X, y, dtype=np.float64, accept_sparse="csr")
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        with jax.enable_x64(True):
            rows, weights = _distinct(X, codes, sample_weight)
            if np.ptp(rows[:, -1]) == 0:
                raise ValueError("The samples with weight hold only one class; two are needed.")
            features, mean, deviation = _standardised(rows[:, :-1], weights)
            options = {"bound": self.bound, **self._options(weights)}
            fits = [
                self._tuned(
                    models.classification(
                        features, rows[:, -1] == code, losses.LogExp(), **options
                    ),
                    weights,
                )
                for code in ([1] if len(self.classes_) == 2 else range(len(self.classes_)))
            ]
        x, self.tau_, self.k_ = map(np.array, zip(*fits, strict=True))
        self.coef_ = x[:, :-1] / deviation
        self.intercept_ = x[:, -1] - self.coef_ @ mean
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """The log-odds for each row of `X`: of the second of two classes, or else of each class."""
        scores = self._linear(X)
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each class for each row of `X`, normalised to sum to one."""
        scores = self._linear(X)
        scores = np.hstack([-scores, scores]) if len(self.classes_) == 2 else scores
        return scipy.special.softmax(scipy.special.log_expit(scores), axis=1)

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest label for each row of `X`."""
        scores = self.decision_function(X)
        return self.classes_[
            (scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)
        ]
