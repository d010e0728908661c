"""The exact fragility of a given decision, with no affine rule in between."""

from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrs.runtime import checks
from jaxrs.runtime.context import fixed, is_plain
from jaxrs.runtime.records import replace
from jaxrs.runtime.results import Result
from jaxrs.runtime.status import Status, code
from jaxrs.satisficing import question, vertex_search
from jaxrs.satisficing.evaluations import Composite, MaxAffine
from jaxrs.satisficing.exact import fragility
from jaxrs.satisficing.exact.fragility import Fragility
from jaxrs.satisficing.lowering import corners, padding
from jaxrs.satisficing.lowering.lower import AUDIT, lower
from jaxrs.satisficing.model import Model
from jaxrs.satisficing.penalties import L1, L2, Norm
from jaxrs.satisficing.recourse import Recourse
from jaxrs.satisficing.sets import Box
from jaxrs.satisficing.solving import satisfice
from jaxrs.satisficing.threshold import ThresholdModel
from jaxrs.satisficing.transshipment import Transshipment

_AGREEING = 1e-5  # bounds this near each other are the fragility itself


class Audit(Result):
    """The exact fragility of a decision.

    Attributes:
        k: The least fragility at which it meets the target; infinite if none does.
        scenarios: The worst `z` for each sample, at that fragility.
        status: A `Status`, as an integer.
        iterations: The steps of the search for `k`.
        lower: For a two-stage model, the fragility that the scenarios prove. It is `k` itself unless
            the status is INACCURATE, and `k` is then an upper bound.
    """

    k: Array
    scenarios: Array
    status: Array
    iterations: Array
    lower: Array | None = None


def audit(model: Model, x: ArrayLike, tau: ArrayLike) -> Audit:
    """The least `k` at which a decision meets a target, on the loss itself.

    Args:
        model: A `MaxAffine`, or a `Composite` with a scalar loss, on a box or all of space, under
            `L1`, `LInf`, `Budgeted` or `L2`. Or, in a plain call, a linear second stage under `L1`
            on a box: exactly for up to 16 coordinates, and for any number if it falls into parts.
            A proof that takes over a minute gives way to bounds.
        x: The decision, which need not lie in the model's decision set.
        tau: The target.

    Returns:
        An `Audit`. If no `k` suffices, as when the mean loss of `x` is above `tau`, `k` is infinite
        and the status is INFEASIBLE.

    Raises:
        ValueError: If the model is of another kind, or `x` or `tau` is not finite.
    """
    x, tau = checks.as_finite(model.as_decision(x), "x"), checks.as_finite(tau, "tau", 0)
    if isinstance(model.evaluation, Recourse | Transshipment):
        found, lower_bound = _of_two_stages(model, x, tau)
    else:
        found, lower_bound = _of_pieces(model, x, tau), None
    (count, n_z), parts = model.samples.shape, (found.points, model.samples, model.weights())
    xp, points, samples, weights = checks.host(*parts)
    # A sample of no weight stays where it is.
    stays = (weights[:, None] == 0) & ~xp.isnan(points[:count, :n_z])
    scenarios = xp.where(stays, samples, model.as_samples(points[:count, :n_z]))
    fields = found.k, scenarios, found.status, found.iterations, lower_bound
    return Audit(*checks.on_device(fields))


def _of_pieces(model: Model, x: Array, tau: Array) -> Fragility:
    evaluation = model.evaluation
    scalar = isinstance(evaluation, Composite) and evaluation.argument.outputs == 1
    if not (scalar or isinstance(evaluation, MaxAffine)) or not model.support.is_box:
        raise ValueError(
            "audit needs a MaxAffine, a Composite with a scalar loss, or a linear Recourse, on a Box "
            "or Reals."
        )
    if not isinstance(model.penalty, Norm | L2):
        raise ValueError(
            f"audit needs L1, LInf, Budgeted or L2, not {type(model.penalty).__name__}."
        )
    instance, variables = lower(model, question.satisfice(tau), AUDIT), model.variables(x)
    if is_plain(fixed((instance, x))) and (sizes := padding.shared_sizes(instance)):
        instance = padding.padded(instance, sizes)
    variables = padding.extended(variables, instance.n_x)
    if isinstance(model, ThresholdModel):
        return fragility.at_best(instance, variables, np.eye(instance.n_x)[model.n_variables - 1])
    return fragility.of(instance, variables)


def _of_two_stages(model: Model, x: Array, tau: Array) -> tuple[Fragility, Any]:
    """Also a lower bound on `k`."""
    if checks.host(model, x, tau)[0] is not np:
        raise ValueError("The audit of two stages runs on the host, outside jit, vmap and grad.")
    stages: Any = model.evaluation
    stages = stages.as_recourse(model) if isinstance(stages, Transshipment) else stages
    linear = stages.layout.plan.linear.all() and stages.loss is None
    if not (linear and model.support.is_box and isinstance(model.penalty, L1)):
        raise ValueError("audit needs a linear second stage with no loss, under L1 on a Box.")
    instance = lower(model, question.satisfice(tau), "dual")
    variables = np.asarray(model.variables(x))
    points = np.zeros((0, instance.scale.size + 1))
    if not stages.complete:
        points = corners.of(replace(model, samples=instance.points), stages)
    in_parts = stages.parts is not None and corners.suffice(model)
    found = vertex_search.fragility(stages, instance, points, in_parts, variables, model.spread())
    k, status = found.k, Status.SOLVED if found.k < np.inf else Status.INFEASIBLE
    if not found.exact:
        ruled = satisfice(replace(model, decisions=Box(variables, variables)), tau)
        k = max(float(ruled.k), k) if int(ruled.status) == Status.SOLVED else np.inf
        status = Status.SOLVED if k <= found.k * (1 + _AGREEING) else Status.INACCURATE
    return Fragility(np.array(k), found.points, code(status), code(found.rounds)), np.array(found.k)  # type: ignore[arg-type]
