"""The `solver_args` of cvxpylayers' solvers, as settings of `jaxrs.solve`."""

import warnings
from typing import Any

_OURS = ("method", "tol", "max_iter", "verbose", "check_derivative", "smoothing")
# The names in SCS, diffcp, ECOS, Clarabel, Moreau and MPAX.
_TOLERANCES = (
    "eps", "eps_abs", "eps_rel", "abstol", "reltol", "feastol", "tol_gap_abs", "tol_gap_rel",
    "tol_feas",
)  # fmt: skip
_LIMITS = ("max_iters", "maxit", "iteration_limit")
# Those solvers return their best point when a tolerance is beyond float64, where a layer here
# would return NaN.
_TIGHTEST = 1e-10


def translated(solver_args: dict[str, Any] | None) -> dict[str, Any]:
    """Of several tolerances the least is taken. A name with no meaning here gets a warning."""
    given = dict(solver_args or {})
    settings = {}
    if tolerances := [value for name in _TOLERANCES if (value := given.pop(name, 0)) > 0]:
        settings["tol"] = max(min(tolerances), _TIGHTEST)
    if limits := [given.pop(name) for name in _LIMITS if name in given]:
        settings["max_iter"] = int(min(limits))
    settings |= {name: given.pop(name) for name in _OURS if name in given}
    if given:
        warnings.warn(
            f"jaxrs ignores the solver_args {', '.join(given)}, which have no meaning for it. It "
            f"takes {', '.join(_OURS)}, eps and max_iters.",
            stacklevel=3,
        )
    return settings
