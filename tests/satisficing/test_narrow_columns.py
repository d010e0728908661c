"""A column that barely varies, or nearly repeats another, has a huge coefficient in a least-squares fit.

The penalty prices a move in it like any other, so the solution leaves it alone.
"""

import numpy as np
import pytest

import jaxrs
from jaxrs import Ball, Model, QuadraticForm, Reals, Status, losses, robust, satisfice
from jaxrs.models import classification, regression
from tests.support import close, solved

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(24, 3))
Y = X @ [1.0, -2.0, 0.5] + RANDOM.normal(size=24)


def narrowed(width):
    return X * [width, 1, 1]


def classifier(features, **settings):
    return classification(features, np.sign(Y), losses.LogExp(), **{"rule": "dual", **settings})


@pytest.mark.parametrize(
    ("build", "tau", "widths"),
    [
        (lambda X: classifier(X, rule="exact"), 0.62, (1e-9, 1e-17)),
        pytest.param(
            lambda X: regression(X, Y, losses.Huber(), rule="exact"),
            1.2,
            (1e-9, 1e-17),
            marks=pytest.mark.slow,
        ),
        pytest.param(classifier, 0.62, (1e-8, 1e-9), marks=pytest.mark.slow),
    ],
)
def test_a_narrow_column_counts_as_none(build, tau, widths):
    expected = solved(satisfice(build(narrowed(0)), tau)).k
    for width in widths:
        close(solved(satisfice(build(narrowed(width)), tau)).k, expected, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("decisions", [None, Ball(np.zeros(4), 1e18)])
def test_a_fragility_that_is_lost_in_rounding_is_not_solved(decisions):
    expected = solved(satisfice(classifier(narrowed(0)), 0.62)).k
    found = satisfice(classifier(narrowed(1e-14), decisions=decisions), 0.62, max_iter=300)
    assert found.status == Status.MAX_ITER or abs(found.k / expected - 1) < 1e-4


def least_on_the_ridge_path(features, tau):
    """On all of space, a regression's fragility is `(1 + ‖w‖²) τ / (τ - its mean square)`."""
    features, targets = features - features.mean(axis=0), Y - Y.mean()

    def fragility(ridge):
        w = np.linalg.solve(features.T @ features + ridge * np.eye(3), features.T @ targets)
        room = tau - np.mean((features @ w - targets) ** 2)
        return (1 + w @ w) * tau / room if room > 0 else np.inf

    return min(map(fragility, np.logspace(-2, 4, 4001)))


@pytest.mark.slow
def test_a_quadratic_form_on_narrow_and_collinear_columns():
    collinear = np.column_stack([X[:, 1] + 1e-7 * X[:, 0], X[:, 1:]])
    for features in (narrowed(1e-7), narrowed(1e-12), collinear):
        for tau in np.var(Y) * np.array([0.7, 2.0]):
            found = solved(satisfice(regression(features, Y, losses.Quadratic()), tau))
            close(found.k, least_on_the_ridge_path(features, tau), rtol=1e-5)


@pytest.mark.slow
def test_a_falling_linear_part_is_no_ray_where_the_square_rises():
    samples = np.column_stack([X + 0.3, Y])

    def model(seen, gain):
        form = QuadraticForm(
            lambda x, z: z[:3] @ (seen * x) - z[3],
            lambda x, z: -gain * x.sum() - z[:3] @ (seen * x),
        )
        return Model(form, samples, Reals(3))

    for gain in (0.1, 10.0, 1000.0):
        bounded, unbounded = model(np.ones(3), gain), model(np.array([0.0, 1, 1]), gain)
        least = solved(jaxrs.empirical(bounded)).value
        for radius in (1e-4, 1e-2, 1.0):
            assert least <= solved(robust(bounded, radius)).value < np.inf
            assert robust(unbounded, radius).status == Status.UNBOUNDED
