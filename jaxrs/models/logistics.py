"""Network lot-sizing."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrs import checks
from jaxrs.satisficing.model import Model
from jaxrs.satisficing.penalties import L1, UpwardL1
from jaxrs.satisficing.sets import Box
from jaxrs.satisficing.transshipment import Transshipment


def lot_sizing(
    order_cost: ArrayLike,
    emergency_cost: ArrayLike,
    transport_cost: ArrayLike,
    capacity: ArrayLike,
    *,
    demands: ArrayLike | None = None,
) -> Model:
    """Stock each node before the demand is known; then move stock, or order in an emergency.

    Stock and demand lie in `[0, capacity]`, `transport_cost[i, j]` is the cost of moving a unit from
    `i` to `j`, and the penalty is `L1`. `demands` holds samples; by default there is one, at zero.
    """
    order = checks.as_float(order_cost, "order_cost", 1)
    n = order.size
    given: dict[str, tuple[Array, list[tuple[int, ...]]]] = {
        "order_cost": (order, [(n,)]),
        "emergency_cost": (checks.as_float(emergency_cost, "emergency_cost"), [(n,), ()]),
        "transport_cost": (checks.as_float(transport_cost, "transport_cost"), [(n, n)]),
        "capacity": (checks.as_float(capacity, "capacity"), [(n,), ()]),
    }
    for name, (value, shapes) in given.items():
        if value.shape not in shapes:
            raise ValueError(f"{name} has shape {value.shape}, but {n} nodes call for {shapes[0]}.")
        checks.require_finite(value, name)
    _, emergency, transport, limit = (value for value, _ in given.values())
    with jax.ensure_compile_time_eval():
        evaluation = Transshipment(order, jnp.vstack([transport, jnp.broadcast_to(emergency, n)]))
        evaluation._valid()
        box = Box(jnp.zeros(n), jnp.broadcast_to(limit, n))
        if demands is None:
            return Model(evaluation, jnp.zeros((1, n)), box, box, UpwardL1())
    return Model(evaluation, demands, box, box, L1())
