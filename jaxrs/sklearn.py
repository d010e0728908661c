"""scikit-learn estimators that tune their own target. They need the `sklearn` extra."""

import itertools
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import scipy.sparse
import scipy.special

from jaxrs import losses, models
from jaxrs.runtime import checks
from jaxrs.runtime.extras import extra
from jaxrs.runtime.status import require_solved
from jaxrs.satisficing.model import Model, as_weights, require_room
from jaxrs.satisficing.penalties import L1, L2, LInf
from jaxrs.satisficing.solving import empirical, satisfice
from jaxrs.tuning import folds
from jaxrs.tuning.tuner import RIDGE, Options, on_folds

with extra("sklearn"):
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, is_classifier
    from sklearn.model_selection import KFold, check_cv
    from sklearn.utils import check_random_state
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data

__all__ = ["SatisficingClassifier", "SatisficingRegressor"]

_PENALTIES: dict[str, Any] = {"l1": L1, "linf": LInf, "l2": L2}
_DEVIATIONS_A_MAD = 1.4826  # for a normal distribution


def _as_weights(X: Any, y: Any, sample_weight: Any) -> np.ndarray:
    """Rows go by position, as everywhere in scikit-learn, so labels that say otherwise are refused."""
    given = {"X": X, "y": y, "sample_weight": sample_weight}
    if masked := [name for name, value in given.items() if np.ma.is_masked(value)]:
        raise ValueError(f"{masked[0]} has masked entries; fill them in, or leave them out.")
    rows = {name: value.index for name, value in given.items() if hasattr(value, "iloc")}
    for (first, one), (second, other) in itertools.combinations(rows.items(), 2):
        if not one.equals(other) and one.isin(other).all() and other.isin(one).all():
            raise ValueError(
                f"{second} has the labels of {first} in another order; reindex it, or give its "
                ".to_numpy() to take it by position."
            )
    return np.asarray(1.0 if sample_weight is None else sample_weight, float)


class _Data(NamedTuple):
    """The distinct rows `(X, y)` that have weight. So whole weights equal repeats exactly."""

    rows: np.ndarray
    weights: np.ndarray
    shares: np.ndarray  # of those weights that each fold trains on, and then that it validates on


def _standardised(columns: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """The columns with mean zero and variance one, then the means and the deviations.

    A constant column becomes zero, and its deviation infinite, so that it gets no coefficient.
    """
    weights = weights / weights.sum()
    mean = weights @ columns
    deviation = np.sqrt(weights @ (columns - mean) ** 2)
    deviation = np.where(deviation > 1e-12 * np.abs(mean), deviation, np.inf)
    return (columns - mean) / deviation, mean, deviation


def _robust_scale(y: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The median, and a standard deviation from the median distance of the other values to it."""

    def median(values: np.ndarray, weights: np.ndarray) -> float:
        return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))

    middle = median(y, weights)
    others = np.abs(y - middle) > 1e-12 * abs(middle)
    distance = median(np.abs(y - middle)[others], weights[others]) if others.any() else 0.0
    return middle, _DEVIATIONS_A_MAD * distance


class _Satisficing(BaseEstimator):
    penalty: str
    folds: int
    steps: int
    random_state: Any
    # These defaults serve an estimator that was pickled without them.
    rule: str | None = "auto"
    cv: Any = None
    margin: float | None = None
    ridge: float = RIDGE

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _tunes(self, counted: np.ndarray) -> bool:
        """One sample has no slope to fit, so every target gives the same."""
        return self.margin is None and (counted.size > 1 or self.cv is not None)

    def _splits(self, X: Any, y: np.ndarray, counted: np.ndarray) -> list[Any]:
        if not self._tunes(counted):
            return []
        if self.cv is not None:
            return list(check_cv(self.cv, y, classifier=is_classifier(self)).split(X, y))
        folds = min(checks.as_count(self.folds, "folds", 2), counted.size)
        splitter = KFold(folds, shuffle=True, random_state=check_random_state(self.random_state))
        return [(counted[kept], counted[left]) for kept, left in splitter.split(counted)]

    def _data(self, X: Any, y: np.ndarray, given: np.ndarray) -> _Data:
        given = np.full(len(y), given) if given.ndim == 0 else given
        as_weights(given, y)
        # Standardised columns are dense whatever they were.
        count, n = X.shape
        require_room(count, n + 1, n + 1, 6.0 * count * n)
        table = np.column_stack([X.toarray() if scipy.sparse.issparse(X) else X, y])
        counted = np.flatnonzero(given)
        rows, place = np.unique(table[counted], axis=0, return_inverse=True)

        def weight_of(chosen: Any) -> np.ndarray:
            times = np.bincount(np.arange(len(y))[chosen], minlength=len(y))
            return np.bincount(place.ravel(), (given * times)[counted], len(rows))

        weights, splits = weight_of(slice(None)), self._splits(X, y, counted)
        shares = np.reshape([list(map(weight_of, split)) for split in splits], (-1, 2, len(rows)))
        usable = np.all(shares.sum(axis=2) > 0, axis=1)
        if self._tunes(counted) and not usable.any():
            raise ValueError(
                f"cv gave {len(splits)} splits, and none has weight both to train and to validate on. "
                "A generator is spent after one fit; give a list, a splitter or a margin."
            )
        return _Data(rows, weights, shares[usable].swapaxes(0, 1) / weights)

    def _options(self, weights: np.ndarray) -> dict[str, Any]:
        if self.penalty not in _PENALTIES:
            raise ValueError(f"penalty must be one of {list(_PENALTIES)}, not {self.penalty!r}.")
        penalty = _PENALTIES[self.penalty]()
        return {"penalty": penalty, "rule": self.rule or "auto", "sample_weight": weights}

    def _tuned(self, model: Model, shares: np.ndarray) -> tuple[np.ndarray, float, float]:
        """The decision, its target and its fragility. With no folds, the margin is a fixed one."""
        found: Any
        if shares.size:
            parts = folds.of(shares[0], shares[1], len(model.samples))
            found = on_folds(model, model, parts, Options(ridge=self.ridge, steps=self.steps), {})
            tau = float(found.tau)
        else:
            checks.require((margin := self.margin or 0.0) >= 0, "margin must not be negative.")
            require_solved((plain := empirical(model)).status, "The empirical problem")
            found = satisfice(model, tau := float(plain.value) + margin, ridge=self.ridge)
        require_solved(found.status, "The solve at the chosen target")
        return np.array(found.x), tau, float(found.k)

    def _linear(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, X, dtype=np.float64, accept_sparse="csr", reset=False)
        return X @ self.coef_.T + self.intercept_


class SatisficingRegressor(RegressorMixin, _Satisficing):
    """Linear regression with the Huber loss, at a target chosen by cross-validation.

    The columns are standardised, the target by its median and its median deviation, and all may drift.

    Args:
        delta: Where the loss turns linear, in robust standard deviations of the target.
        penalty: The cost of moving a sample. With "l2" samples may move anywhere. With "l1" or
            "linf" they stay within a tenth beyond each column's range, and a fit takes longer.
        folds: The number of cross-validation folds.
        steps: The most gradient steps.
        random_state: For shuffling the folds.
        rule: As for `Composite`.
        cv: A scikit-learn splitter or a list of splits, in place of `folds`.
        margin: A fixed `τ - Z0` on the standardised data, in place of tuning.
        ridge: As for `tune`.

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
        rule: str | None = "auto",
        cv: Any = None,
        margin: float | None = None,
        ridge: float = RIDGE,
    ):
        self.delta, self.penalty, self.folds = delta, penalty, folds
        self.steps, self.random_state, self.rule = steps, random_state, rule
        self.cv, self.margin, self.ridge = cv, margin, ridge

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit on the rows of `X`, their targets `y`, and their non-negative weights."""
        given = _as_weights(X, y, sample_weight)
        X, y = validate_data(self, X, y, dtype=np.float64, accept_sparse="csr", y_numeric=True)
        with jax.enable_x64(True):
            rows, weights, shares = self._data(X, y, given)
            features, mean, deviation = _standardised(rows[:, :-1], weights)
            middle, scale = _robust_scale(rows[:, -1], weights)
            targets, loss = (rows[:, -1] - middle) / (scale or np.inf), losses.Huber(self.delta)
            model = models.regression(features, targets, loss, **self._options(weights))
            x, self.tau_, self.k_ = self._tuned(model, shares)
        x *= scale
        self.coef_ = x[:-1] / deviation
        self.intercept_ = float(middle + x[-1] - self.coef_ @ mean)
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
        steps: The most gradient steps.
        random_state: For shuffling the folds.
        rule: As for `SatisficingRegressor`.
        cv: Likewise.
        margin: Likewise.
        ridge: Likewise.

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
        rule: str | None = "auto",
        cv: Any = None,
        margin: float | None = None,
        ridge: float = RIDGE,
    ):
        self.bound, self.penalty, self.folds = bound, penalty, folds
        self.steps, self.random_state, self.rule = steps, random_state, rule
        self.cv, self.margin, self.ridge = cv, margin, ridge

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit on the rows of `X`, their labels `y`, and their non-negative weights."""
        given = _as_weights(X, y, sample_weight)
        X, y = validate_data(self, X, y, dtype=np.float64, accept_sparse="csr")
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        with jax.enable_x64(True):
            rows, weights, shares = self._data(X, codes, given)
            if np.ptp(rows[:, -1]) == 0:
                raise ValueError("The samples with weight hold only one class; two are needed.")
            features, mean, deviation = _standardised(rows[:, :-1], weights)
            options = {"bound": self.bound, **self._options(weights)}
            fits = []
            for code in [1] if len(self.classes_) == 2 else range(len(self.classes_)):
                labels = rows[:, -1] == code
                model = models.classification(features, labels, losses.LogExp(), **options)
                fits.append(self._tuned(model, shares))
        x, self.tau_, self.k_ = map(np.array, zip(*fits, strict=True))
        self.coef_ = x[:, :-1] / deviation
        self.intercept_ = x[:, -1] - self.coef_ @ mean
        return self

    def _scores(self, X: Any) -> np.ndarray:
        """The log-odds of each class."""
        scores = self._linear(X)
        return np.hstack([-scores, scores]) if len(self.classes_) == 2 else scores

    def decision_function(self, X: Any) -> np.ndarray:
        """The log-odds for each row of `X`: of the second of two classes, or else of each class."""
        scores = self._linear(X)
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each class for each row of `X`, normalised to sum to one."""
        return scipy.special.softmax(scipy.special.log_expit(self._scores(X)), axis=1)

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest label for each row of `X`."""
        best = self._scores(X).argmax(axis=1)
        return self.classes_[best]
