"""Logistic regression that is robust in a Wasserstein ball, under the Euclidean norm.

The features may move anywhere, and the labels do not. The worst mean loss is then the empirical one
plus the radius times the norm of the slope.
"""

import jax
import numpy as np

import jaxrs

jax.config.update("jax_enable_x64", True)

RADIUS = 0.05
_random = np.random.default_rng(0)
FEATURES = _random.normal(size=(80, 3))
LABELS = FEATURES @ [1.5, -1.0, 0.0] + _random.logistic(size=80) > 0


def main() -> jaxrs.Decision:
    """The slope and then the intercept as `x`, and the worst mean loss as `value`."""
    model = jaxrs.models.classification(FEATURES, LABELS, jaxrs.losses.LogExp(), jaxrs.L2())
    return jaxrs.robust(model, RADIUS)


if __name__ == "__main__":
    print(main())
