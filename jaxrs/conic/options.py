"""The settings that every solving function takes."""

from typing import Any, TypedDict

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrs.conic.admm import ADMM
from jaxrs.conic.method import Method
from jaxrs.conic.pdhg import PDHG
from jaxrs.runtime import checks
from jaxrs.runtime.context import for_custom_rule, traced_leaves
from jaxrs.runtime.records import replace

# A solve that will be differentiated aims at this share of its tolerance.
_REFINEMENT = 1e-4
_ENDLESS = 2**30  # iterations


class Settings(TypedDict, total=False):
    """The keywords of `solve`, for the functions that pass them on."""

    method: str
    tol: float | None
    max_iter: int | None
    warm_start: Any
    verbose: bool
    check_derivative: bool | ArrayLike
    time_limit: float | None


class Options(eqx.Module):
    method: Method
    tol: Array
    max_iter: Array
    patience: Any  # give up after this many blocks without progress
    aim: Any  # once solved, go on for a while towards this share of the tolerance
    halted: Any  # a flag that the host may raise at any time, so only a loop's test may read it
    verbose: bool = eqx.field(static=True)


def choose(
    automatic: str,
    method: str = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    verbose: bool = False,
) -> Options:
    """Check the user's settings and fill in defaults; `automatic` is what "auto" stands for."""
    if method not in ("auto", "admm", "pdhg"):
        raise ValueError(f'method must be "auto", "admm" or "pdhg", but is {method!r}.')
    chosen = ADMM() if (automatic if method == "auto" else method) == "admm" else PDHG()
    if isinstance(chosen, ADMM):
        checks.require_float64("ADMM")
    if tol is None:
        tol = 1e-6 if checks.has_float64() else 1e-4
    _, tolerance = checks.host(checks.as_float(tol, "tol", 0))
    checks.require((tolerance > 0) & (tolerance < 1), "tol must lie between 0 and 1.")
    if max_iter is None:
        max_iter = chosen.default_max_iter
    elif not isinstance(max_iter, jax.Array):
        max_iter = min(checks.as_count(max_iter, "max_iter"), _ENDLESS)
    limit = checks.host(max_iter)[1].astype(np.int32)
    patience, aim = np.array(_ENDLESS, np.int32), np.ones((), tolerance.dtype)
    return Options(chosen, tolerance, limit, patience, aim, np.zeros((), bool), bool(verbose))


def refining(chosen: Options) -> Options:
    """The options for a solve that will be differentiated.

    A point that gives the objective to the tolerance may still mistake which cones are active, and
    the derivative hangs on that. So the iterations go on, for the derivative's use alone.
    """
    return replace(chosen, aim=np.full((), _REFINEMENT, chosen.aim.dtype))


@jax.custom_jvp
def _aim(aim: Array, data: Any) -> Array:
    return aim


_aim.defjvp(lambda primals, _: (jnp.full_like(primals[0], _REFINEMENT), jnp.zeros_like(primals[0])))


def for_data(chosen: Options, data: Any) -> Options:
    """`refining(chosen)` if the data are being differentiated, and otherwise `chosen`."""
    traced = traced_leaves(data)
    return replace(chosen, aim=_aim(chosen.aim, for_custom_rule(traced))) if traced else chosen
