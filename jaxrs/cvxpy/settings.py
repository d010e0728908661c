"""The `solver_args` of cvxpylayers' solvers, as settings of `jaxrs.solve`."""

from typing import Any

from jaxrs.runtime import checks

_OURS = ("method", "tol", "max_iter", "verbose", "check_derivative", "smoothing", "time_limit")
# The names in SCS, diffcp, ECOS, Clarabel, Moreau and MPAX.
_TOLERANCES = (
    "eps", "eps_abs", "eps_rel", "abstol", "reltol", "feastol", "tol_gap_abs", "tol_gap_rel",
    "tol_feas",
)  # fmt: skip
_LIMITS = ("max_iters", "maxit", "iteration_limit")
# These steer those solvers' own algorithms, and change no answer.
_IDLE = (
    "acceleration_lookback", "acceleration_interval", "adaptive_scale", "alpha", "mode", "n_jobs_backward",
    "n_jobs_forward", "normalize", "rho_x", "scale", "solve_method", "use_indirect", "warm_start",
)  # fmt: skip
# Those solvers return their best point when a tolerance is beyond float64, where a layer here
# would return NaN.
_TIGHTEST = 1e-10


def translated(solver_args: dict[str, Any] | None) -> dict[str, Any]:
    """Of several tolerances the least is taken. An unknown name is refused."""
    given = dict(solver_args or {})
    checks.require_known(given, [*_OURS, *_TOLERANCES, *_LIMITS, "time_limit_secs", *_IDLE])
    settings = {"time_limit": seconds} if (seconds := given.get("time_limit_secs")) else {}
    if tolerances := [value for name in _TOLERANCES if (value := given.pop(name, 0)) > 0]:
        settings["tol"] = max(min(tolerances), _TIGHTEST)
    if limits := [given.pop(name) for name in _LIMITS if name in given]:
        settings["max_iter"] = int(min(limits))
    return settings | {name: given[name] for name in _OURS if name in given}
