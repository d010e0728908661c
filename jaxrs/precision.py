"""Matrix products at full precision.

On a recent GPU, JAX's default for a float32 product is TF32, which keeps ten bits of each factor.
That is far short of the solver's tolerance.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

Function = TypeVar("Function", bound=Callable[..., Any])


def exact_products(function: Function) -> Function:
    """The function, with every product that it traces at the highest precision.

    A derivative rule is traced later than the function that it belongs to, so it needs this too.
    """

    @functools.wraps(function)
    def exact(*arguments: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*arguments)

    return exact  # type: ignore[return-value]
