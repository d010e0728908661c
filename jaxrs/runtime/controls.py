"""The settings that every iterative solver takes: when to stop, and whether to print."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxrs.runtime import checks
from jaxrs.runtime.context import traced_leaves
from jaxrs.runtime.implicit import when_differentiated
from jaxrs.runtime.records import replace

# A solve that will be differentiated aims at this share of its tolerance.
_REFINEMENT = 1e-4
ENDLESS = 2**30  # iterations


class Controls(eqx.Module):
    tol: Array
    max_iter: Array
    aim: Any  # once solved, go on for a while towards this share of the tolerance
    halted: Any  # a flag that the host may raise at any time, so only a loop's test may read it
    verbose: bool = eqx.field(static=True)


Options = TypeVar("Options", bound=Controls)


def checked(tol: float | None, max_iter: Any, verbose: bool) -> Controls:
    """The user's settings, with the default tolerance filled in."""
    if tol is None:
        tol = 1e-6 if checks.has_float64() else 1e-4
    _, tolerance = checks.host(checks.as_float(tol, "tol", 0))
    checks.require((tolerance > 0) & (tolerance < 1), "tol must lie between 0 and 1.")
    if not isinstance(max_iter, jax.Array):
        max_iter = min(checks.as_count(max_iter, "max_iter"), ENDLESS)
    limit, aim = checks.host(max_iter)[1].astype(np.int32), np.ones((), tolerance.dtype)
    return Controls(tolerance, limit, aim, np.zeros((), bool), bool(verbose))


def refining(chosen: Options) -> Options:
    """The options for a solve that will be differentiated.

    A point that gives the objective to the tolerance may still mistake which cones are active, and
    the derivative hangs on that. So the iterations go on, for the derivative's use alone.
    """
    return replace(chosen, aim=np.full((), _REFINEMENT, chosen.aim.dtype))


def for_data(chosen: Options, data: Any) -> Options:
    """`refining(chosen)` if the data are being differentiated, and otherwise `chosen`."""
    if not traced_leaves(data):
        return chosen
    return replace(chosen, aim=when_differentiated(data, _REFINEMENT, chosen.aim))
