"""The part of a reformulation that every model shares: the decisions, the target, the objective.

Shared variables are `(x, k)`, and each sample's first own variable is its bound `υ` on the loss.
Losses and distances are divided by typical sizes, so that the program is free of units.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrs.conic.cones.group import Groups
from jaxrs.conic.cones.layout import Layout
from jaxrs.conic.cones.specs import Nonneg
from jaxrs.conic.problem import Problem, Scales
from jaxrs.conic.scalings import Rows
from jaxrs.conic.systems.arrow import Arrow, Variables
from jaxrs.conic.systems.general import General
from jaxrs.conic.systems.matrices import Dense
from jaxrs.satisficing.model import Model
from jaxrs_kernels import trees
from jaxrs_kernels.blocks import positive_or

# How stiff the target row starts; the decisions' rows start at one.
_TARGET_SCALE = 3.0


class Goal(enum.Enum):
    EMPIRICAL = enum.auto()
    SATISFICE = enum.auto()
    ROBUST = enum.auto()
    WORST_CASE = enum.auto()

    @property
    def has_fragility(self) -> bool:
        """Whether one `k` serves all samples."""
        return self in (Goal.SATISFICE, Goal.ROBUST)


class Units(NamedTuple):
    loss: Array
    distance: Array


class Blocks(NamedTuple):
    """The samples' side of a program."""

    system: Callable[[General, Array], Arrow]  # given the top rows and the target row's pull
    b: Rows
    cones: Groups
    row_scales: Rows
    own_cost: Array  # on each sample's own variables, when the objective is a loss
    columns: Variables  # its `shared` holds the squared norms of those columns, rows scaled
    units: Units


class Reformulation(NamedTuple):
    problem: Problem
    scales: Scales
    loss_unit: Array
    fragility_unit: Array


def distance_unit(model: Model) -> Array:
    """A typical move: the samples' spread, but not much less than the room that they have."""
    rooms = jnp.stack(model._rooms())
    finite = jnp.isfinite(rooms)
    room = jnp.sqrt(jnp.sum(jnp.where(finite, rooms, 0.0) ** 2) / jnp.maximum(finite.sum(), 1))
    spread = jnp.sqrt(jnp.mean(jnp.var(model._points(), axis=0)))
    unit = jnp.clip(0.3 * room, spread, positive_or(10 * spread, jnp.inf))
    return jax.lax.stop_gradient(positive_or(unit, positive_or(trees.largest(model.samples), 1.0)))


def assemble(model: Model, goal: Goal, parameter: Array, blocks: Blocks) -> Reformulation:
    """`parameter` is the target, or the radius."""
    n_x, samples, units = model.n_x, len(model.samples), blocks.units
    fragility_unit = units.loss / units.distance**model.penalty.power
    A, b, cones = model.decisions._constraints(n_x)
    layout = Layout([Nonneg(2), *cones])
    last = jnp.eye(n_x + 1)[-1]
    A = layout.gather(jnp.vstack([0 * last, -last, jnp.pad(A, ((0, 0), (0, 1)))]))
    satisficing = goal is Goal.SATISFICE
    level = parameter / units.loss if satisficing else 1.0
    b = layout.gather(jnp.concatenate([jnp.array([level, 0.0]), b]))
    system = blocks.system(General(Dense(A), None, layout), jnp.asarray(float(satisficing)))

    c = trees.zeros_like(blocks.columns)._replace(shared=last)
    if goal is Goal.ROBUST:
        c = c._replace(shared=last * (parameter / units.distance) ** model.penalty.power)
    if not satisficing:
        c = c._replace(own=c.own + blocks.own_cost[:, None] / samples)
    top = layout.groups(A.dtype)
    problem = Problem(system, (*blocks.b, *layout.split(b)), c, (*blocks.cones, *top))

    # A shared row starts about as stiff as all the samples' rows together.
    columns = jax.lax.rsqrt(positive_or(blocks.columns.shared, 1.0))
    norms = layout.split(jnp.linalg.norm(A * columns[None], axis=1))
    rows = [1 / positive_or(cone.uniform(v), 1.0) for cone, v in zip(top, norms, strict=True)]
    rows[0] = rows[0].at[0].set(_TARGET_SCALE)
    objective_unit = fragility_unit if satisficing else units.loss
    scales = Scales(
        (*blocks.row_scales, *rows),
        blocks.columns._replace(shared=columns),
        jnp.asarray(samples**-0.5, A.dtype),
        1e-2 * jnp.minimum(1.0, 1 / objective_unit),
    )
    return Reformulation(problem, jax.lax.stop_gradient(scales), units.loss, fragility_unit)
