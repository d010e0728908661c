"""What a two-stage model's builder and its engine both ask of a linear second stage."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.conic.cones.layout import Layout
from jaxrs.losses import Loss
from jaxrs.runtime import checks
from jaxrs.runtime.compiled import stored
from jaxrs.satisficing import optima
from jaxrs.satisficing.intervals import Bounds

# A cost that a solve has found is moved by this share before a sign is read off it.
SOLVED_TO = 1e-5


def cost_range(B: Array, d: Array, layout: Layout, outputs: Bounds) -> Bounds:
    """Safe bounds on the cost, from bounds on the right-hand side and then on the first stage's cost.

    The cost rises with each of those.
    """
    xp, B, d, (lo, hi) = checks.host(B, d, outputs)
    bounded = xp.all(xp.isfinite(xp.stack([lo, hi])), axis=1)
    ends = xp.where(bounded[:, None], xp.stack([lo, hi]), 0.0)
    costs = ends[:, -1] + optima.minima(-B, -ends[:, :-1], d[None], layout)[0]
    least, most = xp.where(bounded, costs, np.array([-np.inf, np.inf]))
    return least, most


@stored
def _slope_at_least(loss: Loss, least: Array, most: Array) -> Array:
    first, last, unit = loss.span(least.dtype)
    size = jnp.where(jnp.isfinite(most - least), most - least, unit)
    return loss.jet(jnp.clip(least + SOLVED_TO * size, first, last))[1]


def increases(loss: Loss, least: Any, most: Any) -> checks.Flag:
    """Whether a convex loss increases on a range of the cost."""
    return np.True_ if loss.increasing else checks.host(_slope_at_least(loss, least, most))[1] >= 0
