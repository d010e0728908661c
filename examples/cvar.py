"""Satisfice on the conditional value at risk of a portfolio.

CVaR is the least of `v + E max(0, loss - v) / (1 - level)` over `v` (Rockafellar and Uryasev). So
the decision is the weights and `v` together, and the evaluation is a maximum of two affine pieces.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxrs

jax.config.update("jax_enable_x64", True)

LEVEL = 0.9
RETURNS = np.random.default_rng(0).normal([0.004, 0.008, 0.012], [0.02, 0.04, 0.07], (60, 3))


def pieces(x: jax.Array, z: jax.Array) -> jax.Array:
    weights, v = x[:-1], x[-1]
    return jnp.stack([v, v + (-weights @ z - v) / (1 - LEVEL)])


def main() -> tuple[np.ndarray, float, float, float]:
    """The weights, the least CVaR on the samples, the target and the fragility."""
    decisions = jaxrs.Product(jaxrs.Simplex(3), jaxrs.Reals(1))
    model = jaxrs.Model(jaxrs.MaxAffine(pieces), RETURNS, decisions)
    z0 = float(jaxrs.empirical(model).value)
    found = jaxrs.satisfice(model, z0 + 0.005)
    return np.asarray(found.x)[:-1], z0, z0 + 0.005, float(found.k)


if __name__ == "__main__":
    print("weights {}; least CVaR {:.4f}; target {:.4f}; fragility {:.3f}".format(*main()))
