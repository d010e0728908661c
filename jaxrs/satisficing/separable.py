"""Second stages that fall into parts, as a newsvendor's products do.

Where each row of `B` bounds one variable, a variable's cost is the largest of its rows' right-hand
sides, each times its price `d / B`. Variables that share a coordinate of `z` make one part, which has a
piece for each choice of their rows.
"""

import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxrs.runtime import checks
from jaxrs.satisficing.biaffine import Biaffine

_MOST_PIECES = 16  # in a part
_MOST_SLOPES = 1000  # in all the parts; each costs two variables of a dense system


class Parts(NamedTuple):
    """Zeros and ones. A part with fewer pieces repeats them."""

    rows: Float[Array, "pieces parts rows"]  # that each piece sums
    coordinates: Float[Array, "parts width n_z"]  # one-hot rows, and zeros in a narrower part


def of(B: Any, d: Array | None, rhs: Biaffine, joining: bool) -> Parts | None:
    """The parts that concrete data show, if there are any.

    The affine rule is exact for parts of one variable. Only with `joining` may a part have several.
    With `d`, rows may also bound a variable on the side that costs more; those are no pieces.
    """
    from scipy.sparse import csgraph  # here, so that importing the solver stays quick

    xp, B, d, tensor = checks.host(B, d, rhs.tensor)
    if xp is not np or (np.count_nonzero(B, axis=1) > 1).any() or not B.size:
        return None
    B = B if d is None else np.where(B * d < 0, 0.0, B)
    uses = (B != 0).T @ tensor[:-1, :, :-1].any(axis=1)  # for each variable, its coordinates
    count, part = csgraph.connected_components(uses @ uses.T)
    variables = [np.flatnonzero(part == p) for p in range(count)]
    choices = [[np.flatnonzero(B[:, j]) for j in some] for some in variables]
    own = [np.flatnonzero(uses[some].any(axis=0)) for some in variables]
    most = max(np.prod([float(len(rows)) for rows in each]) for each in choices)
    width = max(1, *map(len, own))
    joined = count < B.shape[1]
    if (joined and not joining) or most > _MOST_PIECES or most * count * width > _MOST_SLOPES:
        return None
    rows = np.zeros((int(most), count, len(B)))
    coordinates = np.zeros((count, width, uses.shape[1]))
    for p in range(count):
        for piece, chosen in zip(rows, itertools.cycle(itertools.product(*choices[p]))):
            piece[p, list(chosen)] = 1
        coordinates[p, np.arange(own[p].size), own[p]] = 1
    return Parts(checks.as_float(rows, "rows"), checks.as_float(coordinates, "coordinates"))


def pieces(parts: Parts, B: Array, d: Array, rhs: Biaffine) -> Array:
    """The tensor of each piece of each part. The first part pays the first stage's cost too."""
    xp, rows, B, d, tensor = checks.host(parts.rows, B, d, rhs.tensor)
    prices = ((B != 0) @ d) / xp.where(B.any(axis=1), B.sum(axis=1), 1.0)
    first = np.broadcast_to(np.eye(rows.shape[1], 1), (*rows.shape[:2], 1))
    return xp.tensordot(xp.concatenate([rows * prices[None, None], first], axis=2), tensor, 1)


def has_response(B: Array, rhs: Array) -> Array:
    """Whether each variable's bounds leave it a value, for this right-hand side."""
    bounds = rhs[:, None] / jnp.where(B == 0, 1.0, B)
    lo = jnp.max(bounds, 0, where=B > 0, initial=-jnp.inf)
    hi = jnp.min(bounds, 0, where=B < 0, initial=jnp.inf)
    return jnp.all(lo <= hi) & jnp.all(B.any(axis=1) | (rhs <= 0))
