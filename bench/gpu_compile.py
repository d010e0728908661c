"""What would a GPU run? Each row of `gpu` through XLA's GPU compiler, which needs no card.

It needs JAX's CUDA plugin, and a card's description in `DATA/devices/`. Nothing runs, so nothing is timed.
A row is compiled as the chunk that `batch` would make, and its memory is that of the chunks in flight.
"""

import functools
import importlib.util
import math
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
from jax.experimental import topologies

from bench import common, gpu_rows
from bench.gpu_rows import Row, Sizes
from jaxrs import batching
from jaxrs.runtime.compiled.executables import ON_GPU
from jaxrs_kernels import loops, orthogonal

os.environ.setdefault("JAX_SKIP_CUDA_CONSTRAINTS_CHECK", "1")

_MOST_BYTES = 20e9
_FREE = [
    "parameter",
    "constant",
    "tuple",
    "get-tuple-element",
    "bitcast",
    "while",
    "conditional",
    "call",
]
_INSTRUCTION = re.compile(r"^\s+(?:ROOT )?\S+ = (.*?) ([a-z][\w-]*)\((.*)$", re.MULTILINE)
_UNDER_JIT = "under jit and vmap"
_ADMM_GRADIENTS = gpu_rows.ROWS["ADMM, 4,096 gradients of 10 assets"]
_WIDE = functools.partial(gpu_rows.portfolios, 200)
ROWS = {
    **gpu_rows.ROWS,
    f"ADMM, 4,096 gradients, {_UNDER_JIT}": _ADMM_GRADIENTS,
    f"1,024 regressions, {_UNDER_JIT}": gpu_rows.ROWS["1,024 semidefinite regressions"],
    "ADMM, 65,536 gradients of 10 assets": _ADMM_GRADIENTS._replace(count=65_536),
    "exact, 1,024 gradients of 200 assets": Row(
        functools.partial(gpu_rows.gradient, "exact"), _WIDE, 1024
    ),
}


class Loop(NamedTuple):
    """One iteration. A loop of fixed length inside it counts whole, and any other as a wait alone."""

    depth: int
    kernels: int
    waits: int  # for the host to read a flag


def _loops(text: str) -> Iterator[Loop]:
    """Every loop of unknown length in an optimised module, the outer ones first."""
    bodies = dict(re.findall(r"^(?:ENTRY )?(%\S+) .*?\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL))

    def count(name: str, depth: int) -> tuple[int, int, list[Loop]]:
        kernels, waits, inner = 0, 0, []
        for _, operation, rest in _INSTRUCTION.findall(bodies[name]):
            kernels += operation not in _FREE
            if operation not in ("while", "conditional", "call"):
                continue
            trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', rest)
            endless = operation == "while" and not trips
            called = re.findall(r"%[\w.-]+", rest.partition(")")[2])
            counts = [count(each, depth + endless) for each in called if each in bodies]
            own = [sum(each[i] for each in counts) for i in range(2)]
            if endless:
                inner.append(Loop(depth, own[0], own[1] + 1))
            else:
                times = int(trips[1]) if trips else 1
                kernels, waits = kernels + times * own[0], waits + times * own[1]
            waits += endless or operation == "conditional"
            inner += [loop for each in counts for loop in each[2]]
        return kernels, waits, inner

    yield from count(re.findall(r"^ENTRY (%\S+)", text, re.MULTILINE)[0], 0)[2]


def in_turn(text: str) -> list[str]:
    """The library calls on a batch that jaxlib makes once for each member."""
    found = []
    for results, operation, rest in _INSTRUCTION.findall(text):
        target = re.search(r'custom_call_target="cusolver_(gesvd|orgqr)', rest)
        if operation == "custom-call" and target:
            *batch, rows, columns = map(int, re.findall(r"\[([\d,]+)\]", results)[0].split(","))
            large = target[1] == "orgqr" or max(rows, columns) > orthogonal.BATCHED_SVD
            found += [f"{target[1]} of {rows} × {columns}"] * (large and math.prod(batch) > 1)
    return found


def _compiled(name: str, row: Row, card: Any) -> tuple[Any, int, int]:
    """The executable, its members, and how many such chunks run at a time."""
    data, options = row.data(None, Sizes(row.count)), {"xla_gpu_autotune_level": 0}
    members, chunks = len(data[0]), 1
    if _UNDER_JIT not in name:
        members, options = batching.accelerator_chunk(row.solve, data), options | ON_GPU
        chunks = min(2, -(-len(data[0]) // members))
    kind, place = jax.numpy.result_type(float), jax.sharding.SingleDeviceSharding(card)
    shapes = [jax.ShapeDtypeStruct((members, *v.shape[1:]), kind, sharding=place) for v in data]
    with loops.known_platform("gpu"):
        lowered = jax.jit(functools.partial(batching.on_members, row.solve)).lower(shapes)
    return lowered.compile(options), members, chunks


def main(data: Path | None, names: Any = tuple(ROWS)) -> None:
    if not importlib.util.find_spec("jax_cuda13_plugin"):
        sys.exit("skipped: this benchmark needs jax-cuda13-plugin and jax-cuda13-pjrt")
    description = common.needed(data, "devices/h100.txtpb").read_text()
    topology = topologies.get_topology_desc("", "cuda", target_config=description, topology="1x1x1")
    table, faults = [], []
    for name in names:
        with jax.enable_x64(ROWS[name].float64):
            executable, members, chunks = _compiled(name, ROWS[name], topology.devices[0])
        memory, text = executable.memory_analysis(), executable.as_text()
        parts = "argument", "output", "temp"
        size = chunks * sum(getattr(memory, f"{part}_size_in_bytes") for part in parts)
        found, serial = list(_loops(text)), in_turn(text)
        print(f"{name}: {size / 1e9:.2f} GB", *serial, sep="; ", flush=True)
        for loop in found:
            print(f"{'  ' * (loop.depth + 1)}{loop.kernels} kernels, {loop.waits} waits")
        largest = max(found, key=lambda loop: loop.kernels)
        table.append([name, f"{members:,}", size / 1e9, len(found), *largest[1:]])
        faults += [name] * bool(serial or size > _MOST_BYTES)
        jax.clear_caches()
    common.table(["row", "chunk", "GB", "loops", "kernels in the largest", "its waits"], table)
    if faults:
        sys.exit(f"Too large, or run one member at a time: {'; '.join(faults)}.")
