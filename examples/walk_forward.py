"""A walk-forward back-test as one batch: each month's portfolio sees only the months before it."""

import jax
import numpy as np

import jaxrs

jax.config.update("jax_enable_x64", True)

WINDOW, MARGIN = 24, 0.002
RETURNS = np.random.default_rng(0).normal([0.004, 0.007, 0.01], [0.02, 0.04, 0.06], (36, 3))


def decide(window: np.ndarray) -> jaxrs.Decision:
    model = jaxrs.models.portfolio(window, 4.0, rule="tight")
    return jaxrs.satisfice(model, jaxrs.empirical(model).value + MARGIN)


def main() -> tuple[jaxrs.Decision, np.ndarray]:
    """Each month's decision, and the return that it then earned."""
    windows = np.stack([RETURNS[end - WINDOW : end] for end in range(WINDOW, len(RETURNS))])
    found = jaxrs.batch(decide, windows)
    return found, np.sum(found.x * RETURNS[WINDOW:], axis=1)


if __name__ == "__main__":
    found, earned = main()
    print(f"{np.sum(found.status == jaxrs.Status.SOLVED)} of {len(earned)} solved")
    print(f"mean return {earned.mean():.4f}, standard deviation {earned.std():.4f}")
