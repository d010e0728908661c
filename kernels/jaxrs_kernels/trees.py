"""Vector arithmetic on pytrees of arrays."""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

Tree = Any


def add(a: Tree, b: Tree, scale: Array | float = 1.0) -> Tree:
    """`a + scale * b`."""
    return jax.tree.map(lambda p, q: p + scale * q, a, b)


def subtract(a: Tree, b: Tree) -> Tree:
    return jax.tree.map(operator.sub, a, b)


def multiply(a: Tree, b: Tree) -> Tree:
    return jax.tree.map(operator.mul, a, b)


def scale(factor: Array | float, a: Tree) -> Tree:
    return jax.tree.map(lambda p: factor * p, a)


def zeros_like(a: Tree) -> Tree:
    # Not weakly typed, which would make a loop that starts from them trace its body twice.
    return jax.tree.map(lambda p: jnp.zeros(p.shape, p.dtype), a)


def filled(a: Tree, value: float) -> Tree:
    """A constant in the shapes of `a`, whose leaves need only a shape and a type."""
    return jax.tree.map(lambda p: jnp.full(p.shape, value, p.dtype), a)


def where(condition: Array, a: Tree, b: Tree) -> Tree:
    return jax.tree.map(lambda p, q: jnp.where(condition, p, q), a, b)


def batched_with(flag: Array, a: Tree) -> Tree:
    """`a`, which under `vmap` is batched if `flag` is. The compiler removes it.

    `vmap` traces a loop's body again each time that it finds more of the carry to be batched, and
    nested loops multiply that. A carry that starts out batched needs one pass.
    """
    return where(flag, a, a)


def keep(condition: Array, a: Tree, otherwise: Array | float = 0.0) -> Tree:
    """`a` if the condition holds, else a constant. Unlike a product, it stops NaN both ways."""
    return jax.tree.map(lambda p: jnp.where(condition, p, otherwise), a)


def flat(a: Tree) -> Array:
    leaves = [p.ravel() for p in jax.tree.leaves(a)]
    return jnp.concatenate(leaves) if leaves else jnp.zeros(0)


def total(a: Tree) -> Array:
    return jnp.asarray(sum(jnp.sum(p) for p in jax.tree.leaves(a)))


def dot(a: Tree, b: Tree) -> Array:
    return total(multiply(a, b))


def norm(a: Tree) -> Array:
    return jnp.sqrt(dot(a, a))


def largest(a: Tree) -> Array:
    """The infinity norm; zero for an empty tree."""
    peaks = [jnp.max(jnp.abs(p), initial=0.0) for p in jax.tree.leaves(a)]
    return functools.reduce(jnp.maximum, peaks, jnp.asarray(0.0))


def all_finite(a: Tree) -> Array:
    flags = [jnp.all(jnp.isfinite(p)) for p in jax.tree.leaves(a)]
    return functools.reduce(operator.and_, flags, jnp.asarray(True))


def random_like(a: Tree, key: Array) -> Tree:
    """Standard normal entries."""
    leaves, structure = jax.tree.flatten(a)
    keys = jax.random.split(key, len(leaves))
    draws = [jax.random.normal(k, p.shape, p.dtype) for k, p in zip(keys, leaves, strict=True)]
    return jax.tree.unflatten(structure, draws)


def partition(mask: Sequence[bool], items: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    """The items that the mask marks, and the others."""
    pairs = list(zip(items, mask, strict=True))
    return [item for item, flag in pairs if flag], [item for item, flag in pairs if not flag]


def merged(mask: Sequence[bool], marked: Sequence[Any], others: Sequence[Any]) -> list[Any]:
    """The inverse of `partition`."""
    sources = iter(others), iter(marked)
    return [next(sources[flag]) for flag in mask]
