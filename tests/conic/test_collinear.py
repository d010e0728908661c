"""A quadratic trend far from the origin is fitted, or is not claimed to be."""

import jax
import numpy as np
import pytest

from jaxrs import SOC, ConeProgram, Nonneg, Status, solve
from tests.support import close, slow, solved

STEPS = np.arange(25.0)
Y = 0.3 * (STEPS - 9) ** 2 + np.random.default_rng(0).normal(size=25)
LEAST = np.polyfit(STEPS, Y, 2, full=True)[1][0] ** 0.5


def fit(columns, lowest):
    """The least norm of the residuals, with a bound on each coefficient."""
    n = columns.shape[1]
    A = np.vstack([-np.eye(n + 1), np.pad(columns, ((0, 0), (0, 1)))])
    b = np.concatenate([np.full(n, -lowest), [0], Y])
    return solve(ConeProgram(A, b, np.eye(n + 1)[n], cones=[Nonneg(n), SOC(26)]))


@pytest.mark.parametrize("float64", slow([True, False], but=[True]))
@pytest.mark.parametrize("lowest", [0.0, -1e13, -np.inf])
def test_a_trend_is_right_or_unfinished(float64, lowest):
    """The signs are those of the true coefficients, so no bound binds."""
    with jax.enable_x64(float64):
        found = fit(np.vander(STEPS + (5e5 if float64 else 2000), 3) * [1, -1, 1], lowest)
    if found.status != Status.MAX_ITER:
        close(solved(found).objective, LEAST, rtol=1e-3)


@pytest.mark.parametrize("float64", slow([True, False], but=[True]))
def test_a_repeated_column_is_solved(float64):
    line = np.polyfit(STEPS, Y, 1, full=True)[1][0] ** 0.5
    with jax.enable_x64(float64):
        found = fit(np.column_stack([STEPS, STEPS**0, STEPS / 3]), -np.inf)
    close(solved(found).objective, line, rtol=1e-3)
