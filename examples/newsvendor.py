"""A newsvendor who orders three products, with demands in units and prices in dollars.

The first stage counts every unit ordered as sold. The second gives back the price of the unsold
units `y`, where `y >= order - demand` and `y >= 0`.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxrs

jax.config.update("jax_enable_x64", True)

COST, PRICE = np.array([2.0, 5.0, 0.4]), np.array([3.0, 9.0, 1.0])
DEMANDS = np.random.default_rng(0).gamma(9.0, [12.0, 4.0, 300.0], (24, 3))


def main() -> tuple[np.ndarray, float, float]:
    """The orders, the least mean loss on the samples, and the fragility at 95% of that profit."""
    unsold = jaxrs.Recourse(
        B=np.vstack([np.eye(3), np.eye(3)]),
        d=PRICE,
        rhs=lambda order, demand: jnp.concatenate([order - demand, jnp.zeros(3)]),
        cost=lambda order: (COST - PRICE) @ order,
        rule="tight",
    )
    most = jaxrs.Box(np.zeros(3), 2 * DEMANDS.max(axis=0))
    model = jaxrs.Model(unsold, DEMANDS, decisions=most, support=most)
    z0 = float(jaxrs.empirical(model).value)
    found = jaxrs.satisfice(model, 0.95 * z0)
    return np.asarray(found.x), z0, float(found.k)


if __name__ == "__main__":
    print(
        "orders {}; least mean loss {:.2f}; dollars lost for each unit of drift {:.3f}".format(
            *main()
        )
    )
