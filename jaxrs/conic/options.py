"""The settings that every solving function takes."""

from typing import Any, TypedDict

import numpy as np
from jax.typing import ArrayLike

from jaxrs.conic.admm import ADMM
from jaxrs.conic.method import Method
from jaxrs.conic.pdhg import PDHG
from jaxrs.runtime import checks, controls
from jaxrs.runtime.controls import Controls


class Settings(TypedDict, total=False):
    """The keywords of `solve`, for the functions that pass them on."""

    method: str
    tol: float | None
    max_iter: int | None
    warm_start: Any
    verbose: bool
    check_derivative: bool | ArrayLike
    time_limit: float | None


class Options(Controls):
    method: Method
    patience: Any  # give up after this many blocks without progress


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
    limit = chosen.default_max_iter if max_iter is None else max_iter
    common = vars(controls.checked(tol, limit, verbose))
    return Options(**common, method=chosen, patience=np.array(controls.ENDLESS, np.int32))
