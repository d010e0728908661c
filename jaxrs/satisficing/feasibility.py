"""Whether a target can be met, which the empirical optimum `Z0` decides.

A certificate from the iterations cannot tell a target just below `Z0` from one just above. The
empirical problem can, and it is quick to solve, but it doubles the time to compile. So until it
has been compiled, a plain call first tries the target: a decision that meets it on the samples
proves it feasible. The result is the same either way.
"""

from collections.abc import Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs import checks
from jaxrs.conic.method import Start
from jaxrs.conic.options import Options
from jaxrs.conic.status import Status
from jaxrs.records import replace
from jaxrs.satisficing import stages
from jaxrs.satisficing.assembly import Goal
from jaxrs.satisficing.evaluations import Composite, MaxAffine, QuadraticForm
from jaxrs.satisficing.model import Model
from jaxrs.satisficing.stages import Decision

_TRIAL_STEPS = 600

_compiled: set[Hashable] = set()


def _signature(model: Model, chosen: Options) -> Hashable:
    leaves, structure = jax.tree.flatten((model, chosen))
    return structure, tuple(map(jnp.shape, leaves))


def empirical(model: Model, start: Start | None, chosen: Options, probe: Array | None) -> Decision:
    _compiled.add(_signature(model, chosen))
    zero = checks.as_float(0.0, "parameter")
    return stages.decide(Goal.EMPIRICAL, model, zero, chosen, None, start, probe)


def least_target(model: Model, chosen: Options) -> Array:
    """`Z0`, which is infinite if there is no decision, or NaN if it was not found."""
    model, chosen = jax.lax.stop_gradient((model, replace(chosen, verbose=False)))
    found = empirical(model, None, chosen, None)
    known = (found.status == int(Status.SOLVED)) | (found.status == int(Status.INFEASIBLE))
    return jnp.where(known, found.value, jnp.nan)


def satisfice(
    model: Model, tau: Array, start: Start | None, chosen: Options, probe: Array | None
) -> Decision:
    if _worth_a_trial(model, tau, start, chosen):
        deadline = jnp.minimum(chosen.deadline, _TRIAL_STEPS)
        brief, unknown = replace(chosen, deadline=deadline), checks.as_float(np.nan, "z0")
        found = stages.decide(Goal.SATISFICE, model, tau, brief, unknown, start, probe)
        if _meets(*jax.lax.stop_gradient((model, found.x, found.status, tau, chosen))):
            return found
    z0 = least_target(model, chosen)
    return stages.decide(Goal.SATISFICE, model, tau, chosen, z0, start, probe)


def _worth_a_trial(model: Model, tau: Array, start: Start | None, chosen: Options) -> bool:
    # With recourse, scoring a decision would be a solve of its own.
    closed_form = isinstance(model.evaluation, Composite | MaxAffine | QuadraticForm)
    if chosen.verbose or not closed_form or _signature(model, chosen) in _compiled:
        return False
    return stages.is_brief(*jax.lax.stop_gradient((model, tau, start, chosen)))


@jax.jit
def _meets(model: Model, x: Array, status: Array, tau: Array, chosen: Options) -> Array:
    loss = jnp.mean(model.losses(x))
    return (status == int(Status.SOLVED)) & (loss <= stages.leniently(tau, chosen, 0.0))
