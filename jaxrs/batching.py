"""Large batches in chunks, and work spread over devices."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxrs import checks, workers
from jaxrs.conic.results import Result
from jaxrs.progress import bar
from jaxrs.records import replace
from jaxrs.satisficing.model import Model
from jaxrs_kernels import loops

_AXIS = "jaxrs"
# With this many, a core that draws slow members is not left to finish alone for long.
_CHUNKS_A_CORE = 16


def _mesh(devices: Sequence[Any] | None) -> Mesh:
    return Mesh(np.array(jax.devices() if devices is None else devices), (_AXIS,))


def _spread(array: Any, mesh: Mesh) -> Array:
    """Split along the first axis. Every process holds the whole array, and places its own part."""
    host = np.asarray(array)
    sharding = NamedSharding(mesh, PartitionSpec(_AXIS))
    return jax.make_array_from_callback(host.shape, sharding, lambda index: host[index])


def _without_warm_starts(results: Any) -> Any:
    """A warm start is as large as the whole program, which a large batch cannot afford to keep."""

    def strip(node: Any) -> Any:
        if not isinstance(node, Result):
            return node
        return replace(node, **{name: None for name in vars(node) if name.startswith("_")})

    return jax.tree.map(strip, results, is_leaf=lambda node: isinstance(node, Result))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _chunk(function: Callable[..., Any], mesh: Mesh | None, arguments: Any) -> Any:
    def members(arguments: Any) -> Any:
        return _without_warm_starts(jax.vmap(function)(*arguments))

    if mesh is None:
        return members(arguments)
    split = PartitionSpec(_AXIS)
    results = jax.shard_map(members, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
    return jax.lax.with_sharding_constraint(
        results(arguments), NamedSharding(mesh, PartitionSpec())
    )


def batch(
    function: Callable[..., Any],
    *arguments: Any,
    chunk_size: int = 64,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Any:
    """`jax.vmap(function)(*arguments)`, a chunk at a time, on every core.

    It is a loop on the host, so put `jax.grad` inside `function`. Reuse the same `function` to reuse
    its compilation.

    Args:
        function: What to do for one member.
        *arguments: Pytrees of arrays whose leading axis runs over the members.
        chunk_size: The most members that one core or device takes at a time. Memory is that of
            one chunk for each. On a CPU, chunks are smaller where that keeps every core busy.
        devices: Devices to divide each chunk among; each runs its share on its own.
        progress: Whether to show a bar; by default, on a terminal.

    Returns:
        The results in order, as NumPy arrays, without their warm starts.

    Raises:
        ValueError: If the arguments have no common leading axis. An error in a chunk is raised too.
    """
    arguments = jax.tree.map(np.asarray, arguments)
    sizes = {leaf.shape[0] if leaf.ndim else 0 for leaf in jax.tree.leaves(arguments)}
    if len(sizes) != 1 or 0 in sizes:
        raise ValueError(
            f"The arguments need one common, non-empty leading axis, but have {sizes}."
        )
    (total,), mesh = sizes, None if devices is None else _mesh(devices)
    size = min(checks.as_count(chunk_size, "chunk_size"), total)
    if mesh is not None:
        size = -(-size // mesh.size) * mesh.size
    elif jax.default_backend() == "cpu":
        size = min(size, -(-total // (_CHUNKS_A_CORE * workers.cores())))

    def chunk(start: int) -> Any:
        # The last chunk repeats its last member, so that its shape needs no new compilation.
        members = np.minimum(np.arange(start, start + size), total - 1)
        taken = jax.tree.map(lambda leaf: leaf[members], arguments)
        return taken if mesh is None else jax.tree.map(lambda leaf: _spread(leaf, mesh), taken)

    with loops.known_platform(
        jax.default_backend() if mesh is None else mesh.devices.flat[0].platform
    ):
        compiled = _chunk.lower(function, mesh, chunk(0)).compile()

    def solved(start: int) -> Any:
        return jax.tree.map(lambda leaf: np.array(leaf)[: total - start], compiled(chunk(start)))

    parts, starts = [], range(0, total, size)
    # Devices take their chunks in one order, and keep every core busy by themselves.
    results = workers.each(solved, starts) if mesh is None else (solved(start) for start in starts)
    with bar(total, "solving", progress) as shown, contextlib.closing(results):
        for start, part in zip(starts, results, strict=True):
            parts.append(part)
            shown.update(min(size, total - start))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def shard_samples(model: Model, devices: Sequence[Any] | None = None) -> Model:
    """The model with its samples divided among devices, by default all of every process.

    Args:
        model: The model.
        devices: The devices.

    Returns:
        A model whose solves keep each sample's block on its device.

    Raises:
        ValueError: If the number of devices does not divide the number of samples.
    """
    mesh = _mesh(devices)
    if len(model.samples) % mesh.size:
        raise ValueError(
            f"{len(model.samples)} samples do not divide among {mesh.size} devices; use a number "
            "of devices that divides them."
        )
    rows = jax.tree.map(lambda v: _spread(v, mesh), (model.samples, model.sample_weight))
    return replace(jax.device_get(model), samples=rows[0], sample_weight=rows[1])
