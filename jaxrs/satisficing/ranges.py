"""What a bi-affine function can do over a model's sets."""

from typing import Any

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxrs.runtime import checks
from jaxrs.satisficing.biaffine import Biaffine
from jaxrs.satisficing.intervals import Bounds, box_maximum, product
from jaxrs.satisficing.sets import Set, Simplex


def over(function: Biaffine, decisions: Set, support: Set) -> Bounds:
    """Bounds on each output over both sets; exact for a simplex and a box."""
    _, n_x, n_z = (size - 1 for size in function.tensor.shape)
    on_simplex = any(isinstance(part, Simplex) for part in decisions.parts())
    sides = None if on_simplex else decisions.tight_bounds(n_x)
    xp, whole, (lo, hi), sides = checks.host(function.tensor, support.tight_bounds(n_z), sides)

    def greatest(tensor: Any) -> Any:
        return box_maximum(tensor[..., :-1], lo, hi) + tensor[..., -1]

    def bound(tensor: Any) -> Any:
        if sides is None:
            return xp.max(greatest(tensor[:, :-1] + tensor[:, -1:]), axis=1)
        ends = -greatest(-tensor[:, :-1]), greatest(tensor[:, :-1])
        corners = xp.stack([product(end, side[None]) for end in ends for side in sides])
        return xp.sum(xp.max(corners, axis=0), axis=1) + greatest(tensor[:, -1])

    return -bound(-whole), bound(whole)


def directions(function: Biaffine, decisions: Set) -> Float[Array, " n_z"] | None:
    """For each coordinate of `z`, the way (±1) in which no output falls, at any decision.

    `None` unless concrete data show that every coordinate has one.
    """
    n_x = function.tensor.shape[1] - 1
    xp, tensor, (lo, hi) = checks.host(function.tensor, decisions.bounds(n_x))
    if xp is not np:
        return None
    slopes = np.moveaxis(tensor[..., :-1], 1, -1)  # (outputs, n_z, n_x + 1)
    falls, rises = (
        (box_maximum(signed[..., :-1], lo, hi) + signed[..., -1] > 0).any(axis=0)
        for signed in (-slopes, slopes)
    )
    return None if (falls & rises).any() else checks.as_float(1 - 2 * falls, "directions")
