"""How a solve and its derivative are batched under `vmap`.

A vectorised loop runs until its slowest member ends, and a large batch falls out of the cache. So
on a CPU the members run a few at a time, side by side in *lanes*. On an accelerator they run in
groups large enough to fill it, so that a slow member holds up only its own group. The plan follows
the platform that the batch is compiled for.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxrs.runtime.compiled import stored, whole_call
from jaxrs.runtime.context import Function, in_context
from jaxrs_kernels import loops, trees

Result = TypeVar("Result")

# How many numbers the members that run together may touch in an iteration, and how many may they be.
_CPU_ENTRIES, _CPU_LANES = 60_000, 32
_ACCELERATOR_ENTRIES, _ACCELERATOR_LANES = 256_000_000, 65_536
_DERIVATIVE = 4  # times as many numbers as its solve, since it keeps two Krylov bases


def _on_each_device(run: Callable[[Any], Any], varying: list[Any]) -> Any:
    """A batch that is split along an explicit mesh axis runs each device's share on its own."""
    shardings = (jax.typeof(leaf).sharding for leaf in varying)
    if (split := next((each for each in shardings if each.spec and each.spec[0]), None)) is None:
        return run(varying)
    spec = jax.sharding.PartitionSpec(split.spec[0])
    with jax.sharding.use_abstract_mesh(split.mesh):
        shares = jax.shard_map(run, in_specs=spec, out_specs=spec, check_vma=False)
        return shares(jax.reshard(varying, spec))


def _in_rounds(member: Callable[[Any], Any], lanes: int, varying: list[Any]) -> Any:
    # A multiple of the device count, so that a batch which the compiler shards stays sharded.
    members, manual = len(varying[0]), jax.sharding.get_abstract_mesh().manual_axes
    lanes = min(members, lanes * (1 if manual else jax.device_count()))
    if lanes == 1:
        return jax.lax.map(member, varying)
    if lanes == members:
        return jax.vmap(member)(varying)
    rounds = -(-members // lanes)

    def deal(leaf: Any) -> Any:
        padding = [(0, lanes * rounds - members)] + [(0, 0)] * (leaf.ndim - 1)
        full = jnp.pad(leaf, padding, mode="edge") if leaf.size else leaf
        return full.reshape(lanes, rounds, *leaf.shape[1:]).swapaxes(0, 1)

    def collect(leaf: Any) -> Any:
        return leaf.swapaxes(0, 1).reshape(lanes * rounds, *leaf.shape[2:])[:members]

    return jax.tree.map(collect, jax.lax.map(jax.vmap(member), jax.tree.map(deal, varying)))


def _grouped(
    function: Callable[..., Any], entries: int | None, flags: Sequence[bool], leaves: Sequence[Any]
) -> Any:
    """`function` of some arrays, for each member of those that the flags mark as batches."""
    varying, shared = trees.partition(flags, leaves)

    @in_context
    def member(parts: list[Any]) -> Any:
        return function(*trees.merged(flags, parts, shared))

    def plan(budget: int, most: int) -> Callable[[Any], Any]:
        lanes = max(1, min(most, budget // max(entries or budget, 1)))
        return functools.partial(_in_rounds, member, lanes)

    def run(varying: Any) -> Any:
        if entries is None:
            return jax.lax.map(member, varying)
        cpu = plan(_CPU_ENTRIES, _CPU_LANES)
        accelerator = plan(_ACCELERATOR_ENTRIES, _ACCELERATOR_LANES)
        return loops.by_platform(varying, cpu=cpu, accelerator=accelerator)

    return _on_each_device(run, varying)


def in_lanes(function: Callable[..., Result], entries: int | None) -> Callable[..., Result]:
    """`function`, which is not differentiated, with the batching rule above.

    `entries` is about how many numbers one member touches in an iteration. With `None`, members
    always run one at a time.
    """
    batchable = jax.custom_batching.custom_vmap(function)

    @batchable.def_vmap
    def rule(members: int, batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        leaves, structure = jax.tree.flatten(arguments)

        def flat(*leaves: Any) -> Any:
            return function(*jax.tree.unflatten(structure, leaves))

        results = _grouped(flat, entries, jax.tree.leaves(batched), leaves)
        return results, jax.tree.map(lambda _: True, results)

    return batchable


def _at_each_solution(
    function: Callable[..., Any], entries: int, axes: tuple[int | None, ...]
) -> Callable[..., Any]:
    """`vmap` for a function of arrays whose first is part of a solution.

    Many directions at one solution, as in a Jacobian, stay together and share its factorisation.
    """
    if axes[0] is None:
        return jax.vmap(function, axes)

    def run(*leaves: Any) -> Any:
        first = [jnp.moveaxis(v, i, 0) if i else v for v, i in zip(leaves, axes, strict=True)]
        return _grouped(function, entries, [i is not None for i in axes], first)

    return run


def at_solution(
    function: Callable[..., Result], entries: int, like: Result, *arguments: Any
) -> Result:
    """A call of a stored function that differentiates a solution, which is its first argument.

    The call stays whole under JAX's transformations, so that its transpose batches in lanes too.
    `entries` is that of the solve, and `like` has the shapes of the result.
    """
    return whole_call(function, (_at_each_solution, _DERIVATIVE * entries), like, arguments)


def solver(entries: Callable[[Any], int | None]) -> Callable[[Function], Function]:
    """Makes a solver of one problem a stored function that batches in lanes.

    `entries` gives that argument of `in_lanes` for the problem, which is the solver's first argument.
    """

    def decorate(member: Function) -> Function:
        @functools.wraps(member)
        def run(problem: Any, *others: Any) -> Any:
            return in_lanes(member, entries(problem))(problem, *others)

        return stored(in_context(run))  # type: ignore[return-value]

    return decorate
