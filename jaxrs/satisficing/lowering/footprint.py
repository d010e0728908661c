"""About the fewest numbers that an engine holds at once, so that a solve too large is refused early.

The compiler's own count refuses what these let through.
"""

from jaxrs.runtime import memory
from jaxrs.satisficing import second_stage
from jaxrs.satisficing.lowering import records
from jaxrs.satisficing.lowering.instance import Instance
from jaxrs.satisficing.question import Adversary


def _of_a_sample(instance: Instance) -> float:
    evaluation, n_x, n_z = instance.evaluation, instance.n_x, instance.points.shape[1]
    moving = 0 if instance.question.adversary is Adversary.ABSENT else n_z
    if isinstance(evaluation, records.ScalarLoss):
        return 4.0 * n_z + 20.0 * moving
    if isinstance(evaluation, records.SumOfMaxima):
        return 4.0 * n_z + 15.0 * evaluation.tensor.shape[0] * evaluation.tensor.shape[1]
    if isinstance(evaluation, records.Squares):
        compact = evaluation.residual.outputs == 1 and evaluation.linear is None
        order = evaluation.residual.outputs + 1 + moving
        return (3.0 * order if compact else order**2) * (n_x + 4)
    if isinstance(evaluation, records.TwoStage):
        return second_stage.rule_footprint(len(evaluation.B), evaluation.d.size, 1, moving)
    if isinstance(evaluation, records.Network):
        return 20.0 * (moving + 1) * n_z**2
    pieces = evaluation.pieces.outputs if isinstance(evaluation, records.Maximum) else 3
    separate = instance.support.is_box and isinstance(instance.penalty, records.Norm)
    return 4.0 * n_z + pieces**2 * moving * (30.0 if separate else 30.0 + moving) + 4 * pieces * n_x


def require(*instances: Instance) -> None:
    """Raise `ValueError` if they would not fit together."""
    count = sum(
        len(each.points) * _of_a_sample(each)
        + 4.0 * each.n_x * (each.n_x + each.decisions.rows.b.size)
        for each in instances
    )
    (samples, n_z), n_x = instances[0].points.shape, instances[0].n_x
    subject = f"A solve on {samples:,} samples of {n_z:,} numbers, with {n_x:,} variables,"
    memory.require_numbers(count, subject, on_device=True)
