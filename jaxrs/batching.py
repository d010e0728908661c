"""Large batches in chunks, and work spread over devices."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxrs.runtime import checks, compiled, workers
from jaxrs.runtime.context import platform
from jaxrs.runtime.progress import bar
from jaxrs.runtime.records import Static, replace
from jaxrs.runtime.results import Result
from jaxrs.runtime.tracing import Graph, is_key
from jaxrs.satisficing.model import Model
from jaxrs_kernels import loops

_AXIS = "jaxrs"
# With this many, a core that draws slow members is not left to finish alone for long.
_CHUNKS_A_CORE = 16
_CPU_CHUNK = 64  # members
_ACCELERATOR_BYTES = 2 * 10**9  # that a chunk may pass from one call to the next


def _mesh(devices: Sequence[Any] | None) -> Mesh:
    return Mesh(np.array(jax.devices() if devices is None else devices), (_AXIS,))


def _spread(array: Any, mesh: Mesh) -> Array:
    """Split along the first axis. Every process holds the whole array, and places its own part."""
    if is_key(array):
        bits = _spread(jax.random.key_data(array), mesh)
        return jax.random.wrap_key_data(bits, impl=jax.random.key_impl(array))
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


@functools.partial(compiled.stored, lasting=True)
def _batch(graph: Static, constants: list[Any], leaves: list[Any]) -> list[Any]:
    return jax.core.eval_jaxpr(graph.value.jaxpr, constants, *leaves)


def _traced(function: Callable[..., Any], like: Any, platform: str) -> tuple[Any, Any]:
    """A jaxpr and the shapes of its result. It is quick to make, since it does not enter the solvers."""
    with loops.known_platform(platform), compiled.opaque():
        return jax.make_jaxpr(function, return_shape=True)(like)


def on_members(function: Callable[..., Any], arguments: Any) -> Any:
    """What a chunk runs."""
    return _without_warm_starts(jax.vmap(function)(*arguments))


def _compiled(function: Callable[..., Any], mesh: Mesh | None, like: Any) -> Callable[[Any], Any]:
    """`vmap(function)` on a chunk. It is traced on every call, so it sees what it reads now, and the
    trace is the executable's name."""
    members = functools.partial(on_members, function)

    def on_mesh(arguments: Any) -> Any:
        assert mesh is not None
        split, whole = PartitionSpec(_AXIS), NamedSharding(mesh, PartitionSpec())
        shares = jax.shard_map(members, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
        return jax.lax.with_sharding_constraint(shares(arguments), whole)

    traced, shapes = _traced(members if mesh is None else on_mesh, like, _platform(mesh))
    graph, structure = Static(Graph(traced, differentiated=False)), jax.tree.structure(shapes)
    constants = [v if is_key(v) else np.asarray(v) for v in traced.consts]
    return lambda chunk: jax.tree.unflatten(
        structure, _batch(graph, constants, jax.tree.leaves(chunk))
    )


def _platform(mesh: Mesh | None) -> str:
    return platform() if mesh is None else mesh.devices.flat[0].platform


def _largest_step(jaxpr: Any) -> int:
    """The most bytes that one operation reads and writes."""
    sizes = [1]
    for step in jaxpr.eqns:
        arrays = (variable.aval for variable in (*step.invars, *step.outvars))
        sizes.append(sum(a.size * a.dtype.itemsize for a in arrays if hasattr(a, "size")))
        sizes += (_largest_step(v) for v in jax.tree.leaves(step.params) if hasattr(v, "eqns"))
    return max(sizes)


def accelerator_chunk(function: Callable[..., Any], arguments: Any) -> int:
    """The members in each of the fewest equal chunks that suit an accelerator.

    A solver's own work takes one group's memory, however large the chunk. What grows with the chunk is
    what passes between the calls, such as a solution that waits for its derivative.
    """
    total, first = len(jax.tree.leaves(arguments)[0]), jax.tree.map(lambda v: v[0], arguments)
    each = _largest_step(_traced(lambda member: function(*member), first, "gpu")[0])
    chunks = -(-total // max(1, _ACCELERATOR_BYTES // each))
    return -(-total // chunks)


def _on_host(leaf: Any) -> Any:
    return leaf if is_key(leaf) else np.asarray(leaf)


def batch(
    function: Callable[..., Any],
    *arguments: Any,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Any:
    """`jax.vmap(function)(*arguments)`, a chunk at a time, on every core.

    It is a loop on the host, so put `jax.grad` inside `function`. Its executable is kept in the store,
    under a name taken from what `function` computes now.

    Args:
        function: What to do for one member.
        *arguments: Pytrees of arrays whose leading axis runs over the members.
        chunk_size: The most members that one core or device takes at a time. Memory is that of
            one chunk for each core, or of two on an accelerator. On a CPU it is 64 by default, and
            less where that keeps every core busy. An accelerator's default is as many as hold 2 GB.
        devices: Devices to divide each chunk among; each runs its share on its own.
        progress: Whether to show a bar; by default, on a terminal.

    Returns:
        The results in order, as NumPy arrays, without their warm starts.

    Raises:
        ValueError: If the arguments have no common leading axis. An error in a chunk is raised too.
    """
    arguments = jax.tree.map(_on_host, arguments)
    sizes = {leaf.shape[0] if leaf.ndim else 0 for leaf in jax.tree.leaves(arguments)}
    if len(sizes) != 1 or 0 in sizes:
        raise ValueError(
            f"The arguments need one common, non-empty leading axis, but have {sizes}."
        )
    (total,), mesh = sizes, None if devices is None else _mesh(devices)
    on_cpu = _platform(mesh) == "cpu"
    if chunk_size is not None:
        size = checks.as_count(chunk_size, "chunk_size")
    else:
        size = _CPU_CHUNK if on_cpu else accelerator_chunk(function, arguments)
    size = min(size, total)
    if mesh is not None:
        size = -(-size // mesh.size) * mesh.size
    elif on_cpu:
        size = min(size, -(-total // (_CHUNKS_A_CORE * workers.cores())))

    def chunk(start: int) -> Any:
        # The last chunk repeats its last member, so that its shape needs no new compilation.
        members = np.minimum(np.arange(start, start + size), total - 1)
        taken = jax.tree.map(lambda leaf: leaf[members], arguments)
        return taken if mesh is None else jax.tree.map(lambda leaf: _spread(leaf, mesh), taken)

    run = _compiled(function, mesh, chunk(0))

    def solved(start: int) -> Any:
        return jax.tree.map(lambda leaf: _on_host(leaf)[: total - start], run(chunk(start)))

    parts, starts = [], range(0, total, size)
    # Devices take their chunks in one order, and keep every core busy by themselves.
    results = workers.each(solved, starts) if mesh is None else (solved(start) for start in starts)
    with bar(total, "solving", progress) as shown, contextlib.closing(results):
        for start, part in zip(starts, results, strict=True):
            parts.append(part)
            shown.update(min(size, total - start))
    return jax.tree.map(lambda *each: (jnp if is_key(each[0]) else np).concatenate(each), *parts)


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
