"""Which rule answers a question, and so which engine."""

import numpy as np

from jaxrs.conic.cones.specs import SOC, Nonneg, Zero
from jaxrs.runtime import checks
from jaxrs.runtime.context import fixed
from jaxrs.satisficing.evaluations import Composite
from jaxrs.satisficing.model import Model
from jaxrs.satisficing.penalties import L2, Norm


def _obstacle(model: Model, method: str, limited: bool) -> str | None:
    """Why the exact rule cannot answer for a `Composite` with a scalar loss on a box, if it cannot."""
    if method != "auto":
        return (
            f'rule="exact" has its own method, so leave out method={method!r}; "admm" and "pdhg" '
            'serve the rules "dual" and "tight".'
        )
    if limited:
        return (
            'rule="exact" serves empirical, satisfice, frontier, robust and tune. For worst_case, '
            'use rule="dual" or "tight".'
        )
    cones = fixed(model.decisions).constraints(model.n_variables).cones
    if others := [type(c).__name__ for c in cones if not isinstance(c, Zero | Nonneg | SOC)]:
        return (
            f'rule="exact" takes decisions with Zero, Nonneg and SOC rows, not {others[0]}; use '
            'rule="tight" or "dual".'
        )
    return None


def rule_for(model: Model, method: str, moving: bool, limited: bool) -> str | None:
    """The rule that will run; `None` for an evaluation that takes none.

    `limited` says that the question is the classical worst case.
    """
    evaluation, rule = model.evaluation, getattr(model.evaluation, "rule", None)
    if rule == "exact" and (obstacle := _obstacle(model, method, limited)):
        raise ValueError(obstacle)
    if rule != "auto":
        return rule
    if (
        isinstance(evaluation, Composite)
        and evaluation.is_scalar_on(model.support)
        and isinstance(model.penalty, Norm | L2)
        and not _obstacle(model, method, limited)
    ):
        bounded = np.True_
        if moving and evaluation.endless:
            bounded = evaluation.has_worst_case(model.decisions, model.reachable())
        if (known := checks.concrete(bounded)) is None or known:
            return "exact"
    return "dual" if limited else "tight"
