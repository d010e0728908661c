"""Sorting a list of cones into groups, so that each kind is projected in one call."""

import functools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.conic.cones import curved
from jaxrs.conic.cones.group import Group, Groups
from jaxrs.conic.cones.multivariate import Multivariate
from jaxrs.conic.cones.orthant import Orthant
from jaxrs.conic.cones.second_order import SecondOrder
from jaxrs.conic.cones.semidefinite import Semidefinite
from jaxrs.conic.cones.specs import PSD, SOC, Cone, Exp, Nonneg, Perspective, Power, Zero
from jaxrs.conic.scalings import Rows
from jaxrs.runtime import checks
from jaxrs_kernels import symmetric

# Each maps (1, ρ, σ) to the dual vector in the cone's own row order.
_EXP_ROWS = np.array([[0, -1, 0], [0, 0, 1], [1, 0, 0]], np.int32)
_PERSPECTIVE_ROWS = np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]], np.int32)
_POWER_ROWS = np.array([[1, 0, 0], [0, 0, 1], [0, -1, 0]], np.int32)


def _key(cone: Cone) -> Hashable:
    """Cones with one key share a group. Those within a factor of each other are padded to a size."""
    if isinstance(cone, Zero | Nonneg):
        return Nonneg
    if isinstance(cone, SOC):
        return SOC, (cone.rows - 1).bit_length() // 3
    if isinstance(cone, PSD):
        return PSD, (max(symmetric.order_of(cone.rows), 4) - 1).bit_length()
    leaves, structure = jax.tree.flatten(cone)
    return structure, tuple(jnp.shape(leaf) for leaf in leaves)


def _stack(*leaves: Any) -> Array:
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
    if traced and all(leaf is leaves[0] for leaf in leaves):
        return jnp.broadcast_to(leaves[0], (len(leaves), *leaves[0].shape))
    return jnp.stack(leaves) if traced else checks.on_device(np.stack(leaves))


class _Plan(NamedTuple):
    shapes: tuple[tuple[int, ...], ...]
    source: np.ndarray  # the user's row at each grouped row; one past the end for padding
    place: np.ndarray  # the grouped row of each of the user's rows
    equality: np.ndarray  # over the user's rows
    inequality: np.ndarray

    @property
    def linear(self) -> np.ndarray:
        return self.equality | self.inequality


@functools.lru_cache(maxsize=64)
def _plan(entries: tuple[tuple[type, int, int], ...]) -> _Plan:
    sizes = np.array([rows for _, rows, _ in entries], dtype=int)
    total = int(sizes.sum())
    members: dict[int, list[tuple[type, np.ndarray]]] = {}
    for (kind, rows, group), end in zip(entries, np.cumsum(sizes), strict=True):
        members.setdefault(group, []).append((kind, np.arange(end - rows, end)))
    tables = []
    for cones in members.values():
        kind, width = cones[0][0], max(len(rows) for _, rows in cones)
        if kind in (Zero, Nonneg):
            tables.append(np.concatenate([rows for _, rows in cones]))
            continue
        table = np.full((width, len(cones)), total)
        for j, (_, own) in enumerate(cones):
            slots = np.arange(len(own))
            if kind is PSD:
                corner = np.triu_indices(symmetric.order_of(len(own)))
                slots = symmetric.positions(symmetric.order_of(width))[corner]
            table[slots, j] = own
        tables.append(table)
    source = np.concatenate([table.ravel() for table in tables] or [np.zeros(0, int)])
    equality, inequality = (
        np.repeat(np.array([kind is wanted for kind, _, _ in entries], dtype=bool), sizes)
        for wanted in (Zero, Nonneg)
    )
    place = np.argsort(source, kind="stable")[:total].astype(np.int32)
    shapes = tuple(table.shape for table in tables)
    return _Plan(shapes, source.astype(np.int32), place, equality, inequality)


class Layout(eqx.Module):
    """A product of cones. Its grouped rows are the user's, reordered and padded with zeros."""

    stacks: tuple[Cone, ...]  # one cone for each group, with its members' parameters stacked
    entries: tuple[tuple[type, int, int], ...] = eqx.field(static=True)  # kind, rows, group

    def __init__(self, cones: Sequence[Cone]):
        members: dict[Hashable, list[Cone]] = {}
        numbers: dict[Hashable, int] = {}
        entries = []
        for cone in cones:
            if not isinstance(cone, Cone):
                raise ValueError(f"cones must hold cones such as jaxrs.Nonneg(3), not {cone!r}.")
            if cone.rows:
                key = _key(cone)
                members.setdefault(key, []).append(cone)
                entries.append((type(cone), cone.rows, numbers.setdefault(key, len(numbers))))
        self.entries = tuple(entries)
        self.stacks = tuple(
            jax.tree.map(_stack, *like) if jax.tree.leaves(like[0]) else like[0]
            for like in members.values()
        )

    @property
    def plan(self) -> _Plan:
        return _plan(self.entries)

    @property
    def rows(self) -> int:
        return self.plan.place.size

    @property
    def inequality(self) -> Array:
        """Which of the grouped rows are linear inequalities."""
        return self.gather(jnp.asarray(self.plan.inequality))

    def cones(self) -> list[Cone]:
        """The list that this layout was made from, less any empty cones."""
        cones: list[Cone] = []
        seen = [0] * len(self.stacks)
        for kind, rows, group in self.entries:
            if kind in (Zero, Nonneg, SOC, PSD):
                cones.append(kind(symmetric.order_of(rows) if kind is PSD else rows))
            else:
                cones.append(jax.tree.map(lambda p, i=seen[group]: p[i], self.stacks[group]))
            seen[group] += 1
        return cones

    def valid(self) -> checks.Flag:
        return checks.all_of([*(stack.valid() for stack in self.stacks), checks.all_finite(self)])

    def groups(self, dtype: Any, batch_axes: int = 0) -> Groups:
        """The groups, for rows that have this many further axes after their own."""
        equality = self.split(self.gather(jnp.asarray(self.plan.equality)))
        return tuple(
            _group(stack, flags, dtype, batch_axes)
            for stack, flags in zip(self.stacks, equality, strict=True)
        )

    def gather(self, array: Array) -> Array:
        """The user's rows, along the first axis, as grouped rows."""
        padded = jnp.concatenate([array, jnp.zeros((1, *array.shape[1:]), array.dtype)])
        return padded[self.plan.source]

    def split(self, array: Array) -> Rows:
        """Grouped rows as one array for each group."""
        ends = np.cumsum([np.prod(shape) for shape in self.plan.shapes])
        return tuple(
            array[end - np.prod(shape) : end].reshape(shape + array.shape[1:])
            for shape, end in zip(self.plan.shapes, ends, strict=True)
        )

    def join(self, rows: Rows) -> Array:
        """The inverse of `split`."""
        flat = [
            v.reshape(np.prod(shape), *v.shape[len(shape) :])
            for v, shape in zip(rows, self.plan.shapes, strict=True)
        ]
        return jnp.concatenate(flat) if flat else jnp.zeros(0)

    def each(self, groups: Groups, method: str, *arrays: Array) -> Array:
        """Apply a method of `Group` that pools each cone's rows, to all the grouped rows."""
        parts = zip(groups, *map(self.split, arrays), strict=True)
        return self.join(tuple(getattr(group, method)(*rows) for group, *rows in parts))

    def restore(self, rows: Rows) -> Array:
        """One array for each group, as the user's rows."""
        return self.join(rows)[self.plan.place]


def _group(stack: Cone, equality: Array, dtype: Any, batch_axes: int) -> Group:
    count = equality.shape[-1]
    if isinstance(stack, Zero | Nonneg):
        return Orthant(equality.reshape(count, *[1] * batch_axes))
    if isinstance(stack, SOC):
        return SecondOrder()
    if isinstance(stack, PSD):
        return Semidefinite()
    if isinstance(stack, Exp):
        tie = jnp.array([[1], [-1], [0]], dtype)
        return curved.uncut(curved.PlainExp(), _EXP_ROWS, count, dtype, batch_axes, tie)
    if isinstance(stack, Power):
        # Swapping x and y keeps the exponent at two or more, where the curve is smooth.
        swap = stack.alpha > 0.5
        basis = jnp.where(swap[None, None], _POWER_ROWS[[1, 0, 2], :, None], _POWER_ROWS[..., None])
        exponent = 1 / jnp.where(swap, 1 - stack.alpha, stack.alpha)
        loss = curved.AbsolutePower(exponent.astype(dtype))
        alpha = jax.lax.stop_gradient(stack.alpha).astype(dtype)
        tie = jnp.stack([alpha, 1 - alpha, -jnp.ones_like(alpha)])
        return curved.uncut(loss, basis, count, dtype, batch_axes, tie)
    assert isinstance(stack, Perspective)
    if stack.rows > 3:
        return Multivariate(stack.loss)
    return curved.uncut(stack.loss, _PERSPECTIVE_ROWS, count, dtype, batch_axes)
