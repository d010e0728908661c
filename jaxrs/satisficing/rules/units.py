"""The units and origins in which a reformulation is posed. They move no answer.

The program's variables are `v`, with `x = origin + basis v`, and losses are counted from a `level`.
The unit of loss is how much the loss varies at the origin, so the origin must be near the solution
by that measure: `stages` moves it there if the chart finds it far.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxrs.satisficing import axes
from jaxrs.satisficing.biaffine import Biaffine, with_one
from jaxrs.satisficing.lowering.instance import Chart, Instance, Units
from jaxrs_kernels import lapack
from jaxrs_kernels.blocks import positive_or

# While every direction is seen this well, the decisions keep their own axes. Their rows are then
# judged against their own terms.
_WELL_SEEN = 1e-3
# A square's worst move is in proportion to the residual, so a good fit has short moves. They count a
# little, since an exact fit says nothing of the loss at a loose target.
_SQUARED_MOVES = 1e-3
_ROUNDING = 1e-12  # a variation below this share of the level is none
# A decision is far if its unit of loss would be so many times smaller, or that of distance longer.
_FINER_LOSS, _LONGER_DISTANCE = 30.0, 1e4


def _chart(tensor: Array, instance: Instance, is_far: Callable[[Array], Array]) -> Chart | None:
    """Compact decisions need none: their own rows see every direction, and their centre is near."""
    if instance.decisions.compact or not instance.n_x:
        return None
    found = axes.of(tensor, instance)
    basis = jnp.where(found.weakest < _WELL_SEEN, found.basis, jnp.eye(instance.n_x))
    return Chart(instance.centre(), basis, is_far)


def of(
    rows: Biaffine,
    instance: Instance,
    free: Float[Array, "rows free"],
    *,
    squared: Biaffine | None = None,
    level: Callable[[Float[Array, " rows"]], Array] | None = None,
    otherwise: Array | float = 1.0,
) -> tuple[Units, Float[Array, " free"]]:
    """The units of every reformulation, and typical values of a sample's own variables.

    Args:
        rows: The reformulation's bi-affine rows, in units of loss.
        instance: The data, and the origin.
        free: A sample's own variables take up any combination of these columns from the rows. The
            last of those variables is the bound on the loss.
        squared: Rows whose squared norm is a further part of the loss.
        level: From the rows at the origin and the mean sample, the loss there. By default it is the
            typical bound.
        otherwise: The unit of loss, if the rows vanish.
    """
    rows, instance, free, squared = jax.lax.stop_gradient((rows, instance, free, squared))
    weights, mean = instance.weights, instance.weights @ instance.points
    inverse = free.T / jnp.sum(free**2) if free.shape[1] == 1 else lapack.pinv(free)

    def steepness(slopes: Array) -> Array:
        return jnp.sum(slopes[:, :-1] ** 2, axis=0) * instance.scale**2

    def variance(slopes: Array, moves: float = 1.0) -> Array:
        """Over the samples, and a typical move that counts so much."""
        spread = jnp.sum((slopes[:, :-1] @ (instance.points - mean[None]).T) ** 2 @ weights)
        return moves * jnp.mean(steepness(slopes) * instance.typical_moves() ** 2) + spread

    def size(x: Array) -> Array:
        slopes = rows.at_decision(x)
        means = slopes @ with_one(mean)
        varies = jnp.sqrt(variance(slopes) + jnp.sum((means - free @ (inverse @ means)) ** 2))
        if squared is not None:
            at_mean = jnp.sum(squared(x, mean) ** 2)
            varies += variance(squared.at_decision(x), _SQUARED_MOVES) + at_mean
        whole = jnp.linalg.norm(means)
        return jnp.where(varies > _ROUNDING * whole, varies, whole)

    origin, seen = instance.centre(), rows
    at_origin = size(origin)
    means, otherwise = rows(origin, mean), jax.lax.stop_gradient(jnp.asarray(otherwise))
    typical, loss = inverse @ means, positive_or(at_origin, positive_or(otherwise, 1.0))
    if squared is not None:
        seen = Biaffine(jnp.concatenate([squared.tensor, rows.tensor / jnp.sqrt(loss)]))

    def distance(x: Array) -> Array:
        return instance.distance(steepness(seen.at_decision(x)))

    length = distance(origin)

    def is_far(x: Array) -> Array:
        finer = at_origin > _FINER_LOSS * positive_or(size(x), jnp.inf)
        return finer | (distance(x) > _LONGER_DISTANCE * length)

    counted = typical[-1] if level is None else jax.lax.stop_gradient(level(means))
    return Units(loss, length, counted, _chart(seen.tensor, instance, is_far)), typical
