"""The units and origins in which a reformulation is posed. They move no answer.

The program's variables are `v`, with `x = origin + basis v`, and losses are counted from a `level`.
The unit of loss is how much the loss varies at the origin, so the origin must be near the solution
by that measure: `stages` moves it there if it is not.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxrs.satisficing import axes
from jaxrs.satisficing.biaffine import Biaffine, with_one
from jaxrs.satisficing.situation import Chart, Situation, Units
from jaxrs_kernels.blocks import positive_or

# While every direction is seen this well, the decisions keep their own axes. Their rows are then
# judged against their own terms.
_WELL_SEEN = 1e-3
_ROUNDING = 1e-12  # a variation below this share of the level is none


def chart(tensor: Array, situation: Situation, size: Callable[[Array], Array]) -> Chart | None:
    """Compact decisions need none: their own rows see every direction, and their centre is near."""
    if situation.decisions.is_compact or not situation.n_x:
        return None
    found = axes.of(*jax.lax.stop_gradient((tensor, situation)))
    basis = jnp.where(found.weakest < _WELL_SEEN, found.basis, jnp.eye(situation.n_x))
    return Chart(situation.centre(), basis, size)


def of(
    rows: Biaffine,
    situation: Situation,
    free: Float[Array, "rows free"],
    offset: Array | float = 0.0,
    otherwise: Array | float = 1.0,
) -> tuple[Units, Float[Array, " free"]]:
    """For `rows + offset`, in units of loss, of which a sample's own variables take up any
    combination of the columns of `free`. The last of those variables is the bound on the loss.

    Also returned are their typical values.
    """
    rows, situation, free, offset = jax.lax.stop_gradient((rows, situation, free, offset))
    weights, mean = situation.weights, situation.weights @ situation.points
    inverse = free.T / jnp.sum(free**2) if free.shape[1] == 1 else jnp.linalg.pinv(free)

    def steepness(x: Array) -> Array:
        return jnp.sum(rows.at_decision(x)[:, :-1] ** 2, axis=0) * situation.scale**2

    def size(x: Array) -> Array:
        slopes = rows.at_decision(x)
        means = slopes @ with_one(mean)
        spread = jnp.sum((slopes[:, :-1] @ (situation.points - mean[None]).T) ** 2 @ weights)
        moved = jnp.mean(steepness(x) * situation.typical_moves() ** 2)
        varies = jnp.sqrt(moved + spread + jnp.sum((means - free @ (inverse @ means)) ** 2))
        return jnp.where(
            varies > _ROUNDING * jnp.linalg.norm(means), varies, jnp.linalg.norm(means)
        )

    origin = situation.centre()
    typical = inverse @ (rows(origin, mean) + offset)
    loss = positive_or(
        size(origin), positive_or(jax.lax.stop_gradient(jnp.asarray(otherwise)), 1.0)
    )
    distance = situation.distance(steepness(origin))
    return Units(loss, distance, typical[-1], chart(rows.tensor, situation, size)), typical
