"""Train a small network through a satisficing layer.

The network turns a market signal into a forecast, which shifts a fixed set of return scenarios.
The layer satisfices on those scenarios, and the loss is the disutility of what then happens.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import Array

import jaxrs

jax.config.update("jax_enable_x64", True)

ASSETS, RISK_AVERSION, MARGIN = 3, 2.0, 0.01


def main(steps: int = 25) -> tuple[float, float]:
    """The loss before and after training."""
    keys = jax.random.split(jax.random.key(0), 4)
    scenarios = 0.1 * jax.random.normal(keys[0], (20, ASSETS))
    signals = jax.random.normal(keys[1], (16, ASSETS))
    outcomes = 0.05 * signals + 0.02 * jax.random.normal(keys[2], signals.shape)
    network = eqx.nn.MLP(ASSETS, ASSETS, width_size=8, depth=1, key=keys[3])

    def decide(network: eqx.nn.MLP, signal: Array) -> Array:
        forecast = 0.1 * jnp.tanh(network(signal))
        model = jaxrs.models.portfolio(
            scenarios + forecast, RISK_AVERSION, support=jaxrs.Box(-1, 1)
        )
        return jaxrs.satisfice(model, jaxrs.empirical(model).value + MARGIN).x

    def loss(network: eqx.nn.MLP) -> Array:
        weights = jax.vmap(lambda signal: decide(network, signal))(signals)
        return jnp.mean(jaxrs.losses.Exponential(RISK_AVERSION)(-jnp.sum(weights * outcomes, 1)))

    optimiser = optax.adam(0.03)
    state = optimiser.init(eqx.filter(network, eqx.is_array))
    value_and_gradient, history = eqx.filter_jit(eqx.filter_value_and_grad(loss)), []
    for step in range(steps):
        value, gradient = value_and_gradient(network)
        updates, state = optimiser.update(gradient, state)
        network = eqx.apply_updates(network, updates)
        history.append(float(value))
        print(f"step {step:2d}  disutility {value:.5f}")
    return history[0], history[-1]


if __name__ == "__main__":
    main()
