"""A portfolio with one target on its mean loss, and another on its conditional value at risk."""

import jax
import numpy as np

import jaxrs

jax.config.update("jax_enable_x64", True)

LEVEL, TARGETS = 0.9, [0.0, 0.05]
RETURNS = np.random.default_rng(0).normal([0.004, 0.008, 0.012], [0.02, 0.04, 0.07], (60, 3))


def main() -> jaxrs.Decision:
    mean, tail = jaxrs.models.portfolio(RETURNS, 0.0), jaxrs.models.cvar(RETURNS, LEVEL)
    return jaxrs.satisfice([mean, tail], TARGETS, weights=[10, 1])


if __name__ == "__main__":
    print(main())
