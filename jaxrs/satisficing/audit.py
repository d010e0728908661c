"""The exact fragility of a given decision, with no affine rule in between."""

from jax import Array
from jax.typing import ArrayLike

from jaxrs.runtime import checks
from jaxrs.runtime.context import fixed, is_plain
from jaxrs.runtime.results import Result
from jaxrs.satisficing import question
from jaxrs.satisficing.evaluations import Composite, MaxAffine
from jaxrs.satisficing.exact import fragility
from jaxrs.satisficing.lowering import padding
from jaxrs.satisficing.lowering.lower import AUDIT, lower
from jaxrs.satisficing.model import Model
from jaxrs.satisficing.penalties import L2, Norm


class Audit(Result):
    """The exact fragility of a decision.

    Attributes:
        k: The least fragility at which it meets the target; infinite if none does.
        scenarios: The worst `z` for each sample, at that fragility.
        status: A `Status`, as an integer.
        iterations: The steps of the search for `k`.
    """

    k: Array
    scenarios: Array
    status: Array
    iterations: Array


def audit(model: Model, x: ArrayLike, tau: ArrayLike) -> Audit:
    """The least `k` at which a decision meets a target, on the loss itself.

    Args:
        model: A `MaxAffine`, or a `Composite` with a scalar loss, on a box or all of space, under
            `L1`, `LInf`, `Budgeted` or `L2`.
        x: The decision, which need not lie in the model's decision set.
        tau: The target.

    Returns:
        An `Audit`. If no `k` suffices, as when the mean loss of `x` is above `tau`, `k` is infinite
        and the status is INFEASIBLE.

    Raises:
        ValueError: If the model is of another kind, or `x` or `tau` is not finite.
    """
    evaluation, (count, n_z) = model.evaluation, model.samples.shape
    scalar = isinstance(evaluation, Composite) and evaluation.argument.outputs == 1
    if not (scalar or isinstance(evaluation, MaxAffine)) or not model.support.is_box:
        raise ValueError(
            "audit needs a MaxAffine, or a Composite with a scalar loss, on a Box or Reals."
        )
    if not isinstance(model.penalty, Norm | L2):
        raise ValueError(
            f"audit needs L1, LInf, Budgeted or L2, not {type(model.penalty).__name__}."
        )
    x, tau = model.as_decision(x), checks.as_float(tau, "tau", 0)
    checks.require_finite(x, "x")
    checks.require_finite(tau, "tau")

    instance = lower(model, question.satisfice(tau), AUDIT)
    if is_plain(fixed((instance, x))) and (sizes := padding.shared_sizes(instance)):
        instance = padding.padded(instance, sizes)
    found = fragility.of(instance, padding.extended(model.variables(x), instance.n_x))
    xp, points, samples, weights = checks.host(found.points, model.samples, model.weights())
    # A sample of no weight stays where it is.
    stays = (weights[:, None] == 0) & ~xp.isnan(points[:count, :n_z])
    scenarios = xp.where(stays, samples, model.as_samples(points[:count, :n_z]))
    return Audit(found.k, checks.on_device(scenarios), found.status, found.iterations)
