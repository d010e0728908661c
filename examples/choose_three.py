"""Decision-focused learning: predict ten items' values, so as to choose the best three.

The choice is a linear program, whose solution has a derivative of zero. With `smoothing`, the layer
still returns the best choice, and passes back the derivative of a point on the central path.
"""

from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxrs.cvxpy import Layer

jax.config.update("jax_enable_x64", True)

ITEMS, CHOSEN, FEATURES = 10, 3, 5
RANDOM = np.random.default_rng(0)
TRUTH, FIRST = RANDOM.normal(size=(2, FEATURES, ITEMS)) / FEATURES**0.5
INPUTS = RANDOM.normal(size=(2, 128, FEATURES))  # to train on, and to test on
VALUES = np.exp(0.5 * INPUTS @ TRUTH) + 0.05 * RANDOM.normal(size=(2, 128, ITEMS))


def chooser(kind: Any = Layer, **settings: Any) -> Any:
    values, choice = cp.Parameter(ITEMS), cp.Variable(ITEMS, bounds=[0, 1])
    problem = cp.Problem(cp.Maximize(values @ choice), [cp.sum(choice) == CHOSEN])
    return kind(problem, [values], [choice], **settings)


def regret(weights: Any) -> float:
    """The share of the best choice's value that is lost, on the test set."""
    picked = np.argsort(INPUTS[1] @ np.asarray(weights))[:, -CHOSEN:]
    best = np.sort(VALUES[1])[:, -CHOSEN:].sum()
    return 1 - np.take_along_axis(VALUES[1], picked, 1).sum() / best


def train(layer: Any, steps: int) -> jax.Array:
    optimizer = optax.adam(0.1)

    def loss(weights: jax.Array) -> jax.Array:
        (choices,) = layer(INPUTS[0] @ weights)
        return -jnp.mean(choices * VALUES[0])

    weights = jnp.asarray(FIRST)
    state = optimizer.init(weights)
    for _ in range(steps):
        updates, state = optimizer.update(jax.grad(loss)(weights), state)
        weights = weights + updates
    return weights


def main() -> tuple[float, float]:
    return regret(FIRST), regret(train(chooser(smoothing=0.1), 40))


if __name__ == "__main__":
    print("regret before and after: {:.3f}, {:.3f}".format(*main()))
