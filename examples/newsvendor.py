"""A newsvendor who orders three products, and wants 95% of the best profit on past demands."""

import cvxpy as cp
import jax
import numpy as np

import jaxrs.cvxpy

jax.config.update("jax_enable_x64", True)

COST, PRICE = np.array([2.0, 5.0, 0.4]), np.array([3.0, 9.0, 1.0])
DEMANDS = np.random.default_rng(0).gamma(9.0, [12.0, 4.0, 300.0], (24, 3))


def main() -> tuple[jaxrs.Decision, jaxrs.Decision]:
    order, demand = cp.Variable(3, nonneg=True), cp.Parameter(3)
    problem = cp.Problem(cp.Minimize(COST @ order - PRICE @ cp.minimum(order, demand)))
    model = jaxrs.cvxpy.model(problem, order, demand, DEMANDS, support=jaxrs.Box(0, np.inf))
    best = jaxrs.empirical(model)
    return best, jaxrs.satisfice(model, 0.95 * best.value)


if __name__ == "__main__":
    print(*main(), sep="\n")
