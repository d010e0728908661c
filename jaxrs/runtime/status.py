"""How a solve ended."""

import enum
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array


class Status(enum.IntEnum):
    """The outcome of one solve. Results hold integer arrays: `Status(int(result.status))`.

    Attributes:
        SOLVED: The answer meets the tolerance on the data as given.
        INACCURATE: The iterations ran out within 100 tolerances of an answer.
        MAX_ITER: The solve stopped further off.
        INFEASIBLE: No point meets the constraints, or no decision meets the target.
        UNBOUNDED: The objective falls without limit.
        INVALID_INPUT: Traced data held NaN or broke a requirement.
        OUTSIDE_DOMAIN: The loss's argument can leave the featured domain, or the range in which the
            solver holds the loss, so the answer is void.
        NUMERICAL_ERROR: The iterates left the floating-point range, or the answer is lost in rounding.
    """

    SOLVED = 0
    INACCURATE = 1
    MAX_ITER = 2
    INFEASIBLE = 3
    UNBOUNDED = 4
    INVALID_INPUT = 5
    OUTSIDE_DOMAIN = 6
    NUMERICAL_ERROR = 7

    @property
    def advice(self) -> str:
        """What the status means, and what to do about it."""
        return _ADVICE[self]


_ADVICE = {
    Status.SOLVED: "The answer meets the tolerance on the data as you gave them.",
    Status.INACCURATE: (
        "The iterations ran out within 100 times the tolerance; raise max_iter, or accept less."
    ),
    Status.MAX_ITER: (
        "The solve stopped far from the tolerance, so do not trust the answer; raise "
        "max_iter, centre and rescale the data, or try the other method."
    ),
    Status.INFEASIBLE: (
        "No point meets the constraints. In a model, the target is below the empirical optimum Z0, or "
        "no decision within its limits serves the whole support; printing the result says which."
    ),
    Status.UNBOUNDED: "The objective falls without limit; look for a missing bound or a wrong sign.",
    Status.INVALID_INPUT: (
        "The data hold NaN or break a requirement; run this member outside jit and vmap for an "
        "error that names the cause."
    ),
    Status.OUTSIDE_DOMAIN: (
        "The loss's argument can leave the featured domain, or the range in which the solver holds "
        "the loss, so the answer is void; widen the domain, bound the decisions and the support, or "
        "use units in which the argument is smaller."
    ),
    Status.NUMERICAL_ERROR: (
        "The numbers outgrew floating point, so more iterations will not help; rescale the data, "
        "lower the risk aversion, or try the exact rule."
    ),
}

RUNNING = -1
# A run that ends within this many tolerances is INACCURATE.
INACCURATE_FACTOR = 100.0


def code(status: int) -> Any:
    """A status or a count, in the type that results hold."""
    return np.int32(status)


def is_solved(status: Any) -> Any:
    return status == code(Status.SOLVED)


def is_usable(status: Any) -> Any:
    return status <= code(Status.INACCURATE)


def has_answer(status: Array) -> Array:
    """Whether the solver's status comes with an approximate optimum."""
    return status <= int(Status.MAX_ITER)


class UnsolvedError(RuntimeError):
    """A solve that had to succeed ended with another status."""


def require_solved(status: Array | np.ndarray, subject: str) -> None:
    """Raise `UnsolvedError`, with advice, unless every member is SOLVED."""
    for code in np.unique(status):
        if (ending := Status(code)) != Status.SOLVED:
            raise UnsolvedError(f"{subject} ended {ending.name}. {ending.advice}")


def initial(valid: Array, infeasible: Array | bool = False) -> Array:
    """The status before any iteration."""
    known = jnp.where(infeasible, code(Status.INFEASIBLE), code(RUNNING))
    return jnp.where(valid, known, code(Status.INVALID_INPUT))
