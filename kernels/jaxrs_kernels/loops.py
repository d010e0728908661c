"""Loops and branches that suit the platform that they are compiled for.

On a CPU a loop should stop as soon as it can. On an accelerator, a branch or a loop of unknown length
makes the host wait for a flag while the device idles, so there the work is simply done.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array

from jaxrs_kernels import trees

State = TypeVar("State")

# `with known_platform("cpu"):` promises where the code being traced will run. It is part of the key
# of JAX's caches, so such a trace never serves another platform.
known_platform = jax.make_user_context()


def by_platform(*arguments: Any, cpu: Callable[..., Any], accelerator: Callable[..., Any]) -> Any:
    """Call the function that suits. Both are traced, unless the platform is known already."""
    if (platform := known_platform.value) is not None:
        return (cpu if platform == "cpu" else accelerator)(*arguments)

    def on(platform: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def branch(*arguments: Any) -> Any:
            with known_platform(platform):
                return function(*arguments)

        return branch

    return jax.lax.platform_dependent(
        *arguments, cpu=on("cpu", cpu), default=on("other", accelerator)
    )


def until(
    going: Callable[[State], Array], body: Callable[[State], State], start: State, turns: int
) -> State:
    """A `while` loop, or on an accelerator a fixed number of turns. Extra turns must do no harm."""
    return by_platform(
        start,
        cpu=lambda state: jax.lax.while_loop(going, body, state),
        accelerator=lambda state: jax.lax.fori_loop(0, turns, lambda _, now: body(now), state),
    )


def when(condition: Array, compute: Callable[[], State], otherwise: State) -> State:
    """`compute()` if the condition holds. On a CPU it is skipped where it does not."""
    return by_platform(
        cpu=lambda: jax.lax.cond(condition, compute, lambda: otherwise),
        accelerator=lambda: trees.where(condition, compute(), otherwise),
    )
