"""Network lot-sizing."""

from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrs.runtime import checks
from jaxrs.runtime.records import replace
from jaxrs.satisficing import labels
from jaxrs.satisficing.evaluations import as_rule
from jaxrs.satisficing.labels import Labels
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
    sample_weight: ArrayLike | None = None,
    rule: str = "auto",
) -> Model:
    """Stock each node before the demand is known; then move stock, or order in an emergency.

    Args:
        order_cost: The cost of a unit of stock at each node.
        emergency_cost: That of a unit ordered late; one number, or one for each node.
        transport_cost: `transport_cost[i, j]` is the cost of moving a unit from `i` to `j`.
        capacity: Stock and demand lie in `[0, capacity]`.
        demands: Samples of the demand; by default there is one, at zero.
        sample_weight: A weight for each of them, as for `Model`.
        rule: `"auto"`, `"tight"` or `"dual"`, as for `Recourse`.

    Returns:
        The model, under the penalty `L1`, whose decision is the stock.

    Raises:
        ValueError: If shapes do not match, or a cost is not finite or is negative.
    """
    parts: Any = demands, order_cost, emergency_cost, transport_cost, capacity
    names = next(filter(None, map(labels.names_of, parts)), None)

    def by_node(value: Any, name: str, ndim: int | None = None) -> Array:
        if labels.is_table(value):
            value = labels.matched(value.T, names, name).T
        return checks.as_finite(labels.matched(value, names, name), name, ndim)

    order = by_node(order_cost, "order_cost", 1)
    n = order.size
    given: dict[str, tuple[Array, list[tuple[int, ...]]]] = {
        "order_cost": (order, [(n,)]),
        "emergency_cost": (by_node(emergency_cost, "emergency_cost"), [(n,), ()]),
        "transport_cost": (by_node(transport_cost, "transport_cost"), [(n, n)]),
        "capacity": (by_node(capacity, "capacity"), [(n,), ()]),
    }
    for name, (value, shapes) in given.items():
        if value.shape not in shapes:
            raise ValueError(f"{name} has shape {value.shape}, but {n} nodes call for {shapes[0]}.")
    xp, _, emergency, transport, limit = checks.host(*(value for value, _ in given.values()))
    costs = checks.as_float(xp.vstack([transport, xp.broadcast_to(emergency, n)]), "costs")
    evaluation = Transshipment(order, costs, as_rule(rule, ("auto", "tight", "dual")))
    box = Box(np.zeros(n), xp.broadcast_to(limit, n))
    evaluation.valid()
    samples, penalty = (np.zeros((1, n)), UpwardL1()) if demands is None else (demands, L1())
    model = Model(evaluation, samples, box, box, penalty, sample_weight=sample_weight)
    named = names and Labels(model.labels and model.labels.rows, names, names)
    return replace(model, _labels=named)
