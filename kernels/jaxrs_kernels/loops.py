"""Loops and branches that suit the platform that they are compiled for.

On a CPU a loop should stop as soon as it can. On an accelerator, a branch or a loop of unknown length
makes the host wait for a flag, which costs about what 0.1 GB of memory traffic does. So there cheap
work is simply done, and the iterations of a loop are fused where they can be.

Inside `jax.shard_map`, JAX requires a loop's state to be marked from the start as differing between
devices. The loops here see to that, and are otherwise JAX's own.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
from jax import Array

from jaxrs_kernels import trees

State = TypeVar("State")
Function = TypeVar("Function", bound=Callable[..., Any])

# Not one of JAX's own contexts: making one changes the key of every trace, so a function of the
# user's that first imported this module would be traced twice.
_PLATFORM: ContextVar[str | None] = ContextVar("platform", default=None)


@contextlib.contextmanager
def known_platform(platform: str | None) -> Iterator[None]:
    """A promise of where the code being traced will run."""
    token = _PLATFORM.set(platform)
    try:
        yield
    finally:
        _PLATFORM.reset(token)


def promised_platform() -> str | None:
    return _PLATFORM.get()


def jit(function: Function, static_argnums: tuple[int, ...] = ()) -> Function:
    """`jax.jit`, with a trace for each promised platform, so that none serves another."""

    @functools.wraps(function)
    def on(platform: str | None, *arguments: Any, **keywords: Any) -> Any:
        return function(*arguments, **keywords)

    del on.__wrapped__
    jitted = jax.jit(on, static_argnums=(0, *(1 + i for i in static_argnums)))

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        return jitted(_PLATFORM.get(), *arguments, **keywords)

    return call  # type: ignore[return-value]


def by_platform(*arguments: Any, cpu: Callable[..., Any], accelerator: Callable[..., Any]) -> Any:
    """Call the function that suits. Both are traced, unless the platform is known already."""
    if (platform := _PLATFORM.get()) is not None:
        return (cpu if platform == "cpu" else accelerator)(*arguments)

    def on(platform: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def branch(*arguments: Any) -> Any:
            with known_platform(platform):
                return function(*arguments)

        return branch

    return jax.lax.platform_dependent(
        *arguments, cpu=on("cpu", cpu), default=on("other", accelerator)
    )


def varying(tree: State) -> State:
    """Inside `jax.shard_map`, the tree marked as differing between devices; elsewhere itself."""
    mesh = jax.sharding.get_abstract_mesh()
    axes = mesh.manual_axes
    if mesh.explicit_axes:  # where a Python number or a NumPy array would belong to no mesh
        tree = jax.tree.map(
            lambda v: jax.reshard(v, jax.P()) if jax.typeof(v).sharding.mesh.empty else v, tree
        )

    def marked(leaf: Any) -> Any:
        missing = tuple(set(axes) - jax.typeof(leaf).manual_axis_type.varying)
        return jax.lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(marked, tree) if axes else tree


def while_loop(
    going: Callable[[State], Any], body: Callable[[State], State], start: State
) -> State:
    return jax.lax.while_loop(going, lambda state: varying(body(state)), varying(start))


def fori_loop(first: Any, end: Any, body: Callable[[Any, State], State], start: State) -> State:
    if isinstance(end, jax.Array):  # then the count is part of the state
        first, end = varying((jax.numpy.asarray(first, end.dtype), end))
    return jax.lax.fori_loop(first, end, lambda i, state: varying(body(i, state)), varying(start))


def scan(body: Callable[..., Any], start: Any, items: Any = None, **options: Any) -> Any:
    return jax.lax.scan(lambda *both: varying(body(*both)), varying(start), items, **options)


def few(count: int, body: Callable[[Any, State], State], start: State) -> State:
    """A short loop. An accelerator has it written out, so that its iterations fuse and stay in registers."""

    def written_out(state: State) -> State:
        return varying(functools.reduce(lambda now, i: body(i, now), range(count), state))

    in_a_loop = functools.partial(fori_loop, 0, count, body)
    return by_platform(start, cpu=in_a_loop, accelerator=written_out)


def when(condition: Array, compute: Callable[[], State], otherwise: State) -> State:
    """`compute()` if the condition holds. On a CPU it is skipped where it does not."""
    return by_platform(
        cpu=lambda: jax.lax.cond(condition, lambda: varying(compute()), lambda: varying(otherwise)),
        accelerator=lambda: varying(trees.where(condition, compute(), otherwise)),
    )
