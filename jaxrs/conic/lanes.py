"""How a solve is batched under `vmap`.

A vectorised loop runs until its slowest member ends, and a large batch falls out of the cache. So
on a CPU the members run a few at a time, in lanes; on an accelerator they all run at once.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

Result = TypeVar("Result")

_CACHED_ENTRIES = 60_000
_MOST_LANES = 32


def _lanes(members: int, entries: int) -> int:
    if jax.default_backend() != "cpu":
        return members
    # A multiple of the device count, so that a sharded batch stays sharded.
    each = max(1, min(_MOST_LANES, _CACHED_ENTRIES // max(entries, 1)))
    return min(members, each * jax.device_count())


def in_lanes(function: Callable[..., Result], entries: int) -> Callable[..., Result]:
    """`function`, which is not differentiated, with the batching rule above.

    `entries` is about how many numbers one member touches in an iteration.
    """
    batchable = jax.custom_batching.custom_vmap(function)

    @batchable.def_vmap
    def rule(members: int, batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        leaves, structure = jax.tree.flatten(arguments)
        flags = jax.tree.leaves(batched)
        varying = [leaf for leaf, flag in zip(leaves, flags, strict=True) if flag]

        def member(parts: list[Any]) -> Any:
            rest = iter(parts)
            merged = [
                next(rest) if flag else leaf for leaf, flag in zip(leaves, flags, strict=True)
            ]
            return function(*jax.tree.unflatten(structure, merged))

        lanes = _lanes(members, entries)
        if lanes == 1:
            results = jax.lax.map(member, varying)
        elif lanes == members:
            results = jax.vmap(member)(varying)
        else:
            turns = -(-members // lanes)

            def deal(leaf: Any) -> Any:
                padding = [(0, lanes * turns - members)] + [(0, 0)] * (leaf.ndim - 1)
                full = jnp.pad(leaf, padding, mode="edge") if leaf.size else leaf
                return full.reshape(lanes, turns, *leaf.shape[1:]).swapaxes(0, 1)

            def collect(leaf: Any) -> Any:
                return leaf.swapaxes(0, 1).reshape(lanes * turns, *leaf.shape[2:])[:members]

            results = jax.tree.map(
                collect, jax.lax.map(jax.vmap(member), jax.tree.map(deal, varying))
            )
        return results, jax.tree.map(lambda _: True, results)

    return batchable
