"""How many kernels does a solve have, on this CPU and compiled for an H100? These are counts.

XLA's GPU compiler needs no GPU, only `jax-cuda13-plugin` and `jax-cuda13-pjrt`, installed with
`--no-deps` at JAX's own version.
"""

import math
import os
import re
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

import jaxrs
from bench import common
from jaxrs.cli import market
from jaxrs.conic.admm import ADMM
from jaxrs.conic.pdhg import PDHG
from jaxrs_kernels import curve, loops

# The plugin reads this when JAX first looks for devices. Without it, it asks for CUDA's libraries.
os.environ.setdefault("JAX_SKIP_CUDA_CONSTRAINTS_CHECK", "1")

_MEMBERS = 1024
_KERNELS = ("fusion", "custom-call", "dot", "reduce", "reduce-window", "copy", "sort", "scatter")
_LINE = re.compile(r"\s+(?:ROOT )?(%\S+) = (.*?) ([a-z-]+)\((.*?)\)(.*)")


class Count(NamedTuple):
    kernels: float = 0  # distinct ones
    launches: float = 0  # with a loop of known length counted as often as it turns
    gigabytes: float = 0  # of the launches' operands and results
    waits: float = 0  # branches, and turns of loops of unknown length

    @property
    def milliseconds(self) -> float:
        """At 3 GB a millisecond, 5 µs a launch and 30 µs a wait."""
        return self.gigabytes / 3 + 0.005 * self.launches + 0.03 * self.waits


def _bytes(types: str) -> float:
    shapes = re.findall(r"(pred|[a-z]+\d+)\[([\d,]*)\]", types)
    return sum(
        int(re.sub(r"\D", "", kind) or 8) / 8 * math.prod(int(n) for n in shape.split(",") if n)
        for kind, shape in shapes
    )


def count(text: str, steps: int | None = None, passes: float = 1) -> dict[str, Count]:
    """For the whole program, and for a step and the rest of its block if their loop has `steps` turns.

    A projection's search counts for so many `passes`, and any other loop of unknown length for one.
    """
    bodies = {
        part.split()[part.startswith("ENTRY")]: part for part in re.split(r"\n(?=%|ENTRY)", text)
    }
    found: dict[str, Count] = {}

    def of(name: str) -> Any:
        lines = [line for line in map(_LINE.match, bodies[name].splitlines()) if line]
        sizes, total, step = {line[1]: _bytes(line[2]) for line in lines}, np.zeros(4), None
        for own, _, operation, operands, rest in (line.groups() for line in lines):
            if operation in _KERNELS:
                touched = sum(
                    sizes.get(each, 0) for each in {own, *re.findall(r"%[\w.-]+", operands)}
                )
                total += 1, 1, touched / 1e9, 0
            elif operation in ("while", "conditional", "call"):
                known = re.search(r'known_trip_count":{"n":"(\d+)', rest)
                turns = int(known[1]) if known else passes if 'search/while"' in rest else 1
                inner = sum(of(each) for each in re.findall(r"%[\w.-]+", rest) if each in bodies)
                if turns == steps and inner[2] > found.get("a step", Count()).gigabytes:
                    found["a step"], step = Count(*inner), inner * [1, turns, turns, turns]
                total += inner * [1, turns, turns, turns] + [
                    0,
                    0,
                    0,
                    turns * (operation != "call" and not known),
                ]
        if step is not None:
            found["the rest of a block"] = Count(*(total - step))
        return total

    found["in all"] = Count(*of(re.search(r"ENTRY (\S+)", text)[1]))
    return found


def _one(returns: Any, method: str = "admm", **settings: Any) -> Any:
    rule, method = ("exact", "auto") if method == "exact" else ("dual", method)
    model = common.model_of(returns, 2.0, 3.0, -0.8, 0.5, rule)
    found = jaxrs.satisfice(model, -0.05, method=method, **settings)
    return found.k, found.x, found.status


def _passes(method: str, steps: int, returns: Any) -> float:
    """The fused passes that the slowest member's search needs, as a mean over the first searches."""
    turns: list[int] = []

    def counted(*arguments: Any) -> Any:
        last = loops.while_loop(*arguments)
        jax.debug.callback(lambda count: turns.append(int(count)), last[-1])
        return last

    with mock.patch.object(
        curve, "loops", SimpleNamespace(**vars(loops) | {"while_loop": counted})
    ):
        jax.clear_caches()
        solve = jax.jit(lambda each: _one(each, method, max_iter=steps))
        with loops.known_platform("cpu"):
            jax.block_until_ready([solve(each) for each in returns])
        jax.effects_barrier()
    jax.clear_caches()
    slowest = np.reshape(turns, (len(returns), -1)).max(axis=0)
    return float(np.mean(np.ceil(slowest / curve._FUSED_TURNS)))


def _for_h100(drawn: Any) -> None:
    from jax.experimental import topologies

    described = Path(__file__).with_name("h100.txtpb").read_text()
    try:
        topology = topologies.get_topology_desc(
            "", "cuda", target_config=described, topology="1x1x1"
        )
    except Exception as error:  # of a type that differs between releases
        print(f"skipped the H100: {error}")
        return
    place = jax.sharding.SingleDeviceSharding(topology.devices[0])
    returns = jax.ShapeDtypeStruct((_MEMBERS, 100, 8), float, sharding=place)
    rows = []
    for name, steps in (
        ("admm", ADMM.steps_per_check),
        ("pdhg", PDHG.steps_per_check - 1),
        ("exact", None),
    ):
        passes = _passes(name, 48, drawn) if steps else 1
        lowered = jax.jit(jax.vmap(lambda each, name=name: _one(each, name))).lower(returns)
        compiled = lowered.compile({"xla_gpu_autotune_level": 0})
        buffers = compiled.memory_analysis().temp_size_in_bytes / 1e9
        print(f"{name}: {buffers:.1f} GB of buffers, {passes:.1f} passes of a search", flush=True)
        for part, each in count(compiled.as_text(), steps, passes).items():
            figures = f"{each.launches:.0f}", f"{each.gigabytes:.1f} GB", f"{each.waits:.0f}"
            rows.append([f"{name}, {part}", *figures, f"{each.milliseconds:.1f} ms"])
    common.table([f"{_MEMBERS} portfolios", "launches", "bytes", "waits", "modelled time"], rows)


def main(data: Path | None) -> None:
    returns = market.draw(100 * _MEMBERS, 0).reshape(_MEMBERS, 100, 8)
    for name, function in (
        ("a solve", _one),
        ("with the gradient of x", jax.grad(lambda r: _one(r)[1][0])),
    ):
        text = jax.jit(function).lower(returns[0]).compile().as_text()
        print(
            f"this device, {name}: {count(text)['in all'].kernels:.0f} distinct kernels", flush=True
        )
    _for_h100(returns)
