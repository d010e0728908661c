"""The parts of an `Instance`: arrays, and the few facts that decide a program's shape."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxrs.conic.cones.layout import Layout
from jaxrs.conic.cones.specs import Cone, Nonneg
from jaxrs.conic.program import ConeProgram
from jaxrs.conic.solve import solve
from jaxrs.losses import Loss
from jaxrs.runtime.status import is_solved
from jaxrs.satisficing.biaffine import Biaffine, with_one
from jaxrs.satisficing.intervals import Bounds, box_maximum
from jaxrs.satisficing.second_stage import Usual


class Constraints(NamedTuple):
    """`b - Ax` in the cones, with every entry finite."""

    A: Any
    b: Any
    cones: list[Cone]


class Decisions(eqx.Module):
    rows: Constraints
    bounds: Bounds  # a box around them
    centre: Float[Array, " n_x"]  # a point of the set's own size, in or near it
    centred: Any  # a flag: whether that point is near every decision
    compact: bool = eqx.field(static=True)  # whether they are known to be bounded and not empty
    sizes: Any = None  # for each row, the most that its residual may be held against


class Support(eqx.Module):
    """A box, unless it has `sides` or a `ball`."""

    bounds: Bounds  # of every point that a sample can move to
    sides: tuple[Float[Array, "sides n_z"], Float[Array, " sides"]] | None = None  # H z <= h
    ball: tuple[Array, Array] | None = None  # the centre and the radius
    whole: bool = eqx.field(static=True, default=False)  # whether it is all of space

    @property
    def is_box(self) -> bool:
        return self.sides is None and self.ball is None

    def range_of(self, coefficients: Float[Array, "outputs n_z+1"]) -> Bounds:
        """The least and the greatest value of each affine function, on a box or a polyhedron."""
        slopes = jnp.concatenate([-coefficients[:, :-1], coefficients[:, :-1]])
        if self.sides is None:
            greatest = box_maximum(slopes, *self.bounds)
        else:
            H, h = self.sides
            found = jax.vmap(lambda c: solve(ConeProgram(H, h, -c, cones=[Nonneg(h.size)])))(slopes)
            greatest = jnp.where(is_solved(found.status), -found.objective, jnp.inf)
        fall, rise = jnp.split(greatest, 2)
        return coefficients[:, -1] - fall, coefficients[:, -1] + rise


class Ridge(NamedTuple):
    """The term `weight ‖s‖² / 2`, where `s` holds the loss's slopes in `ξ` and is affine in `x`.

    A ridge `ε` has the weight `ε k / size`, with both taken at the solution, so it has no units.
    """

    gram: Float[Array, "n_x+1 n_x+1"]  # ‖s‖² = (x, 1) · gram (x, 1)
    lengths: Float[Array, " n_x+1"]  # of the parts of `s`, over the root of their count
    floor: Array

    def size(self, x: Array) -> Array:
        """What `‖s‖²` would be if its parts were equal, with the same sum. It is 1/n on a simplex."""
        size = (self.lengths @ jnp.abs(with_one(x))) ** 2 + self.floor
        return jnp.where(size > 0, size, 1.0)


class Norm(eqx.Module):
    """The sum of the `budget` largest `abs(ξ_i)`.

    Every kind but "budgeted" has a shorter form: "l1" sums them all, "linf" takes one, and "upward" is
    "l1" for samples that can only rise.
    """

    budget: Array
    kind: str = eqx.field(static=True)


class Euclidean(eqx.Module):
    """`‖ξ‖₂` to a power of one or two."""

    power: int = eqx.field(static=True)
    scaled: bool = eqx.field(static=True)  # false if every coordinate's scale is one


class DualBall(NamedTuple):
    """`p(ζ) = max {λ·ζ - η : Mλ + Nμ + sη <= t, η >= 0}`; a norm has no `η`."""

    M: Float[Array, "rows n"]
    N: Float[Array, "rows extra"]
    s: Float[Array, " rows"] | None
    t: Float[Array, " rows"]
    # `t - Nμ` at a μ that makes it positive. Zero in a row that a μ of its own can satisfy.
    margin: Float[Array, " rows"]


class Rule(eqx.Module):
    """The affine rule to write. `directions` holds the one side (±1) of each coordinate that matters."""

    name: str = eqx.field(static=True, default="dual")
    directions: Float[Array | np.ndarray, " n_z"] | None = None

    @property
    def tight(self) -> bool:
        return self.name == "tight"


class ScalarLoss(eqx.Module):
    """`loss(argument)` as it is, for the exact rule and the audit."""

    loss: Loss
    argument: Biaffine  # for the audit, the largest loss of several counts
    endless: bool = eqx.field(static=True)  # whether the support may have an infinite side


class CastLoss(eqx.Module):
    """`loss(argument)`, cast on a featured domain."""

    loss: Loss
    argument: Biaffine
    domain: Bounds
    rule: Rule


class Maximum(eqx.Module):
    pieces: Biaffine


class SumOfMaxima(eqx.Module):
    """A sum over parts with no coordinate in common, each the largest of its pieces."""

    tensor: Float[Array, "pieces parts n_x+1 n_z+1"]
    # For each part, one-hot rows that pick its coordinates. A narrower part has rows of zeros.
    coordinates: Float[np.ndarray, "parts width n_z"]


class Squares(eqx.Module):
    """`‖residual‖² + linear`."""

    residual: Biaffine
    linear: Biaffine | None


class TwoStage(eqx.Module):
    """The last output of `rhs`, plus `min {d·y : By - the other outputs in cones}`; or a loss of that."""

    B: Float[Array, "rows n_y"]
    d: Float[Array, " n_y"]
    rhs: Biaffine
    layout: Layout
    prices: Float[Array, " rows"]  # bounds on the sizes of the rows' multipliers
    usual: Usual | None
    loss: Loss | None
    domain: Bounds | None
    rule: Rule


class Network(eqx.Module):
    """Lot-sizing: `order_cost · x`, plus the cheapest flows that meet the demand `z`."""

    order_cost: Float[Array, " nodes"]
    costs: Float[Array, "nodes+1 nodes"]  # from node i to node j; the last row is an emergency's
    rule: Rule
