"""A differentiable conic solver for robust satisficing, in JAX.

Each name is imported when it is first used, so that a command which needs no solver loads no JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxrs import losses, models, plot
    from jaxrs.backtesting.walk import Backtest, backtest
    from jaxrs.batching import batch, shard_samples
    from jaxrs.conic.cones.projection import project
    from jaxrs.conic.cones.specs import PSD, SOC, Exp, Nonneg, Perspective, Power, Zero
    from jaxrs.conic.program import ConeProgram
    from jaxrs.conic.solve import Solution, solve
    from jaxrs.runtime.status import Status
    from jaxrs.satisficing.audit import Audit, audit
    from jaxrs.satisficing.evaluations import Composite, MaxAffine, QuadraticForm
    from jaxrs.satisficing.model import Model
    from jaxrs.satisficing.penalties import L1, L2, Budgeted, LInf, Polyhedral, SquaredL2
    from jaxrs.satisficing.product import Product
    from jaxrs.satisficing.recourse import Recourse
    from jaxrs.satisficing.sets import Ball, Box, Polyhedron, Reals, Simplex
    from jaxrs.satisficing.solving import (
        Decision,
        empirical,
        frontier,
        robust,
        satisfice,
        worst_case,
    )
    from jaxrs.tuning.tuner import Tuned, tune

__version__ = "0.2.0"

_MODULES = ("cvxpy", "losses", "models", "plot")
_HOMES = {
    "backtesting.walk": "Backtest backtest",
    "batching": "batch shard_samples",
    "conic.cones.projection": "project",
    "conic.cones.specs": "PSD SOC Exp Nonneg Perspective Power Zero",
    "conic.program": "ConeProgram",
    "conic.solve": "Solution solve",
    "runtime.status": "Status",
    "satisficing.audit": "Audit audit",
    "satisficing.evaluations": "Composite MaxAffine QuadraticForm",
    "satisficing.model": "Model",
    "satisficing.penalties": "L1 L2 Budgeted LInf Polyhedral SquaredL2",
    "satisficing.product": "Product",
    "satisficing.recourse": "Recourse",
    "satisficing.sets": "Ball Box Polyhedron Reals Simplex",
    "satisficing.solving": "Decision empirical frontier robust satisfice worst_case",
    "tuning.tuner": "Tuned tune",
}
__all__ = ["losses", "models", "plot", *" ".join(_HOMES.values()).split()]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"jaxrs.{name}")
    for home, names in _HOMES.items():
        if name in names.split():
            globals()[name] = getattr(importlib.import_module(f"jaxrs.{home}"), name)
            return globals()[name]
    raise AttributeError(f"module 'jaxrs' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
