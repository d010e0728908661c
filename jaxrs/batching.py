"""Large batches in chunks, and work spread over devices."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxrs import checks
from jaxrs.conic.results import Result
from jaxrs.progress import bar
from jaxrs.records import replace
from jaxrs.satisficing.model import Model

_AXIS = "jaxrs"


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
    """`jax.vmap(function)(*arguments)`, a chunk at a time, with the results as NumPy arrays.

    Memory is that of one chunk, and a slow member holds up at most its own chunk. With `devices`,
    each chunk is divided among them and each runs its share on its own. It is a loop on the host,
    so put `jax.grad` inside `function`. Reuse the same `function` to reuse its compilation.
    """
    arguments = jax.tree.map(np.asarray, arguments)
    sizes = {leaf.shape[0] if leaf.ndim else 0 for leaf in jax.tree.leaves(arguments)}
    if len(sizes) != 1 or 0 in sizes:
        raise ValueError(
            f"The arguments need one common, non-empty leading axis, but have {sizes}."
        )
    (total,), mesh = sizes, None if devices is None else _mesh(devices)
    workers = 1 if mesh is None else mesh.size
    size = -(-min(checks.as_count(chunk_size, "chunk_size"), total) // workers) * workers
    parts = []
    with bar(total, "solving", progress) as shown:
        for start in range(0, total, size):
            # The last chunk repeats its last member, so that its shape needs no new compilation.
            members, real = (
                np.minimum(np.arange(start, start + size), total - 1),
                min(size, total - start),
            )
            chunk = jax.tree.map(lambda leaf, at=members: leaf[at], arguments)
            if mesh is not None:
                chunk = jax.tree.map(lambda leaf: _spread(leaf, mesh), chunk)
            results = _chunk(function, mesh, chunk)
            parts.append(jax.tree.map(lambda leaf, n=real: np.asarray(leaf)[:n], results))
            shown.update(real)
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def shard_samples(model: Model, devices: Sequence[Any] | None = None) -> Model:
    """The model with its samples divided among devices, by default all of every process.

    Solving functions then keep each sample's block on its device.
    """
    mesh = _mesh(devices)
    if len(model.samples) % mesh.size:
        raise ValueError(
            f"{len(model.samples)} samples do not divide among {mesh.size} devices; use a number "
            "of devices that divides them."
        )
    rows = jax.tree.map(lambda v: _spread(v, mesh), (model.samples, model.sample_weight))
    return replace(jax.device_get(model), samples=rows[0], sample_weight=rows[1])
