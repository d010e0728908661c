"""The part of a reformulation that every model shares: the decisions, the target, the objective.

The shared variables begin with the decision and end with `k`. Each sample's first own variable
is its bound `υ` on the loss.
The top rows are the target `mean υ <= τ`, then `k >= 0`, then the decisions' own. Losses and
distances are in the terms of `units`, so that the program is free of units and origins.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxrs.conic.cones.group import Groups
from jaxrs.conic.cones.layout import Layout
from jaxrs.conic.cones.specs import Nonneg
from jaxrs.conic.problem import Problem, Scales
from jaxrs.conic.scalings import Rows
from jaxrs.conic.systems.arrow import Arrow, Variables
from jaxrs.conic.systems.general import General
from jaxrs.conic.systems.matrices import Dense
from jaxrs.satisficing.biaffine import with_one
from jaxrs.satisficing.lowering.instance import Instance, Units
from jaxrs.satisficing.lowering.records import Constraints
from jaxrs.satisficing.question import Adversary
from jaxrs_kernels import trees
from jaxrs_kernels.blocks import positive_or

FIRST_ROWS = 2  # of the top ones, ahead of the decisions' own


class Excess(NamedTuple):
    """What an inexact point leaves unpaid: on all the support, and for each sample,

    g(x, z) <= υ + level + (k + slope) p(z - sample).
    """

    level: Float[Array, " samples"]
    slope: Array  # of which the largest counts


# From the variables, the samples' rows `b - Ax`, and their slacks, which are in the cones.
Repair = Callable[[Variables, Rows, Rows], Excess]


class Blocks(NamedTuple):
    """The samples' side of a program."""

    system: Callable[[General, Array, Array], Arrow]  # given the first fields of an `Arrow`
    b: Rows
    cones: Groups
    row_scales: Rows
    own_cost: Float[Array, " own"]  # on each sample's own variables, when the objective is a loss
    columns: Variables  # its `shared` holds the squared norms of those columns, rows scaled
    units: Units
    excess: Repair
    weights: Float[Array, " samples"]  # of the bounds `υ`
    further: Constraints | None = None  # top rows, on all the shared variables
    prices_k: bool = False  # whether those give `k` a part to play in the classical worst case


class Reformulation(NamedTuple):
    problem: Problem
    scales: Scales
    units: Units
    fragility_unit: Array
    excess: Repair
    weights: Float[Array, " samples"]


def _ridge(instance: Instance, units: Units) -> tuple[Array, Array]:
    """`P` and `c` on the decisions, at a weight of one."""
    gram, n = instance.ridge.gram, instance.n_x
    if units.chart is None:
        return gram[:n, :n], gram[:n, n]
    origin, basis, _ = units.chart
    return basis.T @ gram[:n, :n] @ basis, (gram @ with_one(origin))[:n] @ basis


def assemble(instance: Instance, blocks: Blocks, ridge: Array | float = 0.0) -> Reformulation:
    """`ridge` is the weight of that term beside `k`, in the model's own units."""
    weights, units, question = blocks.weights, blocks.units, instance.question
    shared = blocks.columns.shared.size
    power, satisficing = instance.power, question.satisficing
    A, b, cones = instance.decisions.rows
    if units.chart is not None:
        A, b = A @ units.chart.basis, b - A @ units.chart.origin
    last, target = jnp.eye(shared)[-1], (question.parameter - units.level) / units.loss
    A = jnp.vstack([0 * last, -last, jnp.pad(A, ((0, 0), (0, shared - instance.n_x)))])
    b = jnp.concatenate([jnp.where(satisficing, target, 1.0) * last[-1:], 0 * last[-1:], b])
    if (more := blocks.further) is not None:
        A, b, cones = jnp.vstack([A, more.A]), jnp.append(b, more.b), [*cones, *more.cones]
    layout = Layout([Nonneg(FIRST_ROWS), *cones])
    A, b = layout.gather(A), layout.gather(b)

    priced = question.adversary is Adversary.PRICED
    # Where `k` has no other part to play, a cost holds it at zero.
    unpriced = 0.0 if blocks.prices_k else 1.0
    radius = (question.parameter / units.distance) ** power if priced else unpriced
    cost = jnp.where(satisficing, 1.0, radius)
    k_unit = units.steep * units.loss / units.distance**power
    P, gradient = trees.scale(ridge * cost / k_unit, _ridge(instance, units))
    system = blocks.system(General(Dense(A), None, layout), jnp.where(satisficing, weights, 0.0), P)
    c = trees.zeros_like(blocks.columns)._replace(
        shared=cost * last + jnp.pad(gradient, (0, shared - instance.n_x)),
        own=jnp.where(satisficing, 0.0, jnp.outer(blocks.own_cost, weights)),
    )
    top = layout.groups(A.dtype)
    problem = Problem(system, (*blocks.b, *layout.split(b)), c, (*blocks.cones, *top))

    # A shared row starts about as stiff as all the samples' rows together.
    columns = _columns(jax.lax.stop_gradient(A), blocks.columns.shared)
    norms = layout.split(jnp.linalg.norm(A * columns[None], axis=1))
    rows = [1 / positive_or(cone.uniform(v), 1.0) for cone, v in zip(top, norms, strict=True)]
    unit = jnp.asarray(len(weights) ** -0.5, A.dtype)
    scales = Scales((*blocks.row_scales, *rows), blocks.columns._replace(shared=columns), unit)
    scales = jax.lax.stop_gradient(scales)
    return Reformulation(problem, scales, units, k_unit, blocks.excess, weights)


def _columns(A: Float[Array, "rows shared"], squares: Array) -> Array:
    """A unit for each shared variable. One that the loss does not see takes its neighbours'."""
    seen = jax.lax.rsqrt(positive_or(squares, jnp.inf))
    sizes = jnp.linalg.norm(A * seen[None], axis=1)
    shares = jnp.max(jnp.abs(A) / positive_or(sizes, jnp.inf)[:, None], axis=0)
    return positive_or(seen, 1 / positive_or(shares, 1.0))
