"""An instance as the barrier method sees it, free of the units and the origins of `x` and `z`.

The variables are `u = (v, e, k)`, with `x = origin + basis v`. A unit step in `v` changes the loss's
argument by about its typical size. The argument of a scenario `z` is `(z - mean, 1) · θ`, where the
coefficients `θ` are affine in `u`.

Along an infinite side of the support there is no vertex. There the loss must end in a slope `L`, and
the worst case is finite exactly when `k` is at least the dual norm of `L` times the argument's slopes
along such sides. Those are rows on `k`, and `e` holds the bounds on the slopes that they need.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxrs.conic.cones.specs import SOC, Cone, Nonneg
from jaxrs.losses import Loss
from jaxrs.runtime.records import replace
from jaxrs.satisficing import axes
from jaxrs.satisficing.biaffine import with_one
from jaxrs.satisficing.exact.constraints import Constraints, grouped
from jaxrs.satisficing.lowering.instance import Instance
from jaxrs.satisficing.lowering.records import Euclidean, Norm, Ridge
from jaxrs.satisficing.question import Adversary, Question
from jaxrs_kernels.blocks import positive_or

# A loss that is flat on the samples varies by at least this share of what it gains over a unit step.
_LEAST_VARIATION = 1e-3


class Frame(NamedTuple):
    """The change of variables. It moves no answer, so it has no derivative."""

    origin: Float[Array, " n_x"]
    basis: Float[Array, "n_x n_x"]
    inverse: Float[Array, "n_x n_x"]  # of the basis
    mean: Float[Array, " n_z"]
    loss: Array  # how much the loss varies around the origin
    distance: Array  # a typical move
    long_move: Array
    box: Float[Array, "2 n_x"]  # around the decisions, less the origin


class Problem(NamedTuple):
    loss: Loss
    penalty: Norm | Euclidean
    points: Float[Array, "n_z samples"]  # less their mean
    weights: Float[Array, " samples"]
    move_scale: Float[Array, " n_z"]  # how far `z` moves for a unit of `ξ`
    rooms: Float[Array, "2 n_z samples"]
    linear: Float[Array, "n_z+1 u"]  # θ = linear u + offset
    offset: Float[Array, " n_z+1"]
    constraints: Constraints
    ends: Float[Array, "signs 2 n_z"]  # for a rising and a falling argument, `L` on infinite sides
    question: Question
    ridge: Ridge
    frame: Frame

    @property
    def n_x(self) -> int:
        return self.frame.origin.size

    @property
    def signs(self) -> np.ndarray:
        return _signs(self.loss)

    @property
    def finite_rooms(self) -> Float[Array, "2 n_z samples"]:
        """With none towards an infinite side, where there is no vertex."""
        return jnp.where(jnp.isinf(self.rooms), 0.0, self.rooms)

    def coefficients(self, u: Array) -> Float[Array, " n_z+1"]:
        return self.linear @ u + self.offset

    def at_samples(self, theta: Array) -> Float[Array, "... samples"]:
        return theta[..., :-1] @ self.points + theta[..., -1:]

    def decision(self, u: Array) -> Array:
        return self.frame.origin + self.frame.basis @ u[: self.n_x]

    def ridge_gradient(self, u: Array) -> Float[Array, " u"]:
        """At a weight of one."""
        gradient = (self.ridge.gram @ with_one(self.decision(u)))[:-1] @ self.frame.basis
        return jnp.pad(gradient, (0, u.size - self.n_x))

    def ridge_hessian(self) -> Float[Array, "u u"]:
        hessian = self.frame.basis.T @ self.ridge.gram[:-1, :-1] @ self.frame.basis
        return jnp.pad(hessian, (0, self.linear.shape[1] - self.n_x))

    def least_k(self, theta: Array) -> Array:
        """The `k` below which an infinite side makes the worst case infinite."""
        slopes = jnp.asarray(self.signs)[:, None] * (theta[:-1] * self.move_scale)[None]
        gains = jnp.maximum(self.ends[:, 0] * slopes, -self.ends[:, 1] * slopes)
        if not isinstance(self.penalty, Norm):
            return jnp.max(jnp.linalg.norm(gains, axis=1))
        spread = jnp.sum(gains, axis=1) / self.penalty.budget
        return jnp.maximum(jnp.max(gains), jnp.max(spread))


def _signs(loss: Loss) -> np.ndarray:
    """The ways in which a worst case can move the argument."""
    return np.array([1.0] if loss.increasing else [1.0, -1.0])


def has_vertices(instance: Instance) -> bool:
    """Whether a sample can have any scenario but itself."""
    flat = isinstance(instance.penalty, Euclidean) or instance.support.whole
    return instance.question.adversary is Adversary.PRICED and not flat


def frame_of(instance: Instance) -> Frame:
    instance = jax.lax.stop_gradient(instance)
    evaluation = instance.evaluation
    weights, loss, tensor = instance.weights, evaluation.loss, evaluation.argument.tensor
    basis, inverse, _, origin, size = axes.of(tensor, instance)
    mean, theta = weights @ instance.points, with_one(origin) @ tensor[0]
    points, size = instance.points - mean[None], positive_or(size, loss.span(size.dtype)[2])
    arguments = points @ theta[:-1] + theta @ with_one(mean)
    values, slopes, _ = loss.jet(arguments)
    varies = weights @ (jnp.abs(values - weights @ values) + size * jnp.abs(slopes))
    gains = jnp.abs(loss(jnp.minimum(size, loss.span(size.dtype)[2])) - loss(0 * size))
    varies = positive_or(jnp.maximum(varies, _LEAST_VARIATION * gains), 1.0)
    distance = instance.distance((theta[:-1] * instance.scale) ** 2)
    box = jnp.stack(instance.decisions.bounds) - origin[None]
    long_move = instance.long_move(distance)
    return Frame(origin, size * basis, inverse / size, mean, varies, distance, long_move, box)


def _rows_on_k(
    penalty: Norm | Euclidean, ends: Array, slopes: Float[Array, "signs n_z n_x+1"]
) -> tuple[Array, Array, list[Cone]]:
    """The dual norm as rows in cones: their coefficients on `(v, 1)`, those on `(e, k)`, the cones."""
    signs, n, width = slopes.shape
    if not isinstance(penalty, Norm):
        on_v = jnp.vstack([jnp.zeros(width), jnp.max(ends, axis=(0, 1))[:, None] * slopes[0]])
        return on_v, jnp.eye(n + 1, 1), [SOC(n + 1)]
    sides = -(np.array([1, -1])[None, :, None] * ends)[..., None] * slopes[:, None]
    sides = sides.reshape(-1, width)
    if penalty.kind == "l1":
        return sides, jnp.ones((len(sides), 1)), [Nonneg(len(sides))]
    # Each gain is at most its `e`, each `e` at most `k`, and their sum at most the budget times `k`.
    each, count = np.eye(signs), signs * n
    on_e = [np.kron(each, np.vstack([np.eye(n)] * 2)), -np.eye(count), -np.kron(each, np.ones(n))]
    on_k = [jnp.zeros(2 * count), jnp.ones(count), jnp.full(signs, penalty.budget)]
    on_rest = jnp.column_stack([np.vstack(on_e), jnp.concatenate(on_k)])
    return jnp.pad(sides, ((0, count + signs), (0, 0))), on_rest, [Nonneg(len(on_rest))]


def pose(instance: Instance, frame: Frame | None = None) -> Problem:
    evaluation, question = instance.evaluation, instance.question
    frame = frame_of(instance) if frame is None else frame
    n_x = instance.n_x
    loss = evaluation.loss
    move_scale = instance.move_scale
    rooms = instance.rooms.mT
    tensor = evaluation.argument.tensor[0]
    tensor = tensor.at[:, -1].set(tensor @ with_one(frame.mean))
    theta = jnp.column_stack([tensor[:-1].T @ frame.basis, with_one(frame.origin) @ tensor])

    signs = _signs(loss)
    ends = jnp.zeros((signs.size, 2, move_scale.size))
    on_v, on_rest, cones = jnp.zeros((0, n_x + 1)), jnp.zeros((0, 1)), list[Cone]()
    if evaluation.endless and question.adversary is Adversary.PRICED:
        ends = loss.end_slopes()[: signs.size, None, None] * jnp.isinf(rooms[None, ..., 0])
        slopes = signs[:, None, None] * (move_scale[:, None] * theta[:-1])[None]
        on_v, on_rest, cones = _rows_on_k(instance.penalty, ends, slopes)
    rest = on_rest.shape[1]

    A, b, own = instance.decisions.rows
    count, b = b.size, jnp.concatenate([b - A @ frame.origin, jnp.zeros(1), on_v[:, -1]])
    A = jnp.pad(A @ frame.basis, ((0, 0), (0, rest)))
    A = jnp.vstack([A, -jnp.eye(n_x + rest)[-1], -jnp.hstack([on_v[:, :-1], on_rest])])
    order, equalities, sizes = grouped([*own, Nonneg(1), *cones])
    of_decisions = jnp.asarray(order < count, b.dtype)
    constraints = Constraints(A[order], b[order], b, of_decisions, equalities, sizes)
    unit = jnp.where(np.arange(n_x + rest) < n_x, 1.0, frame.loss / frame.distance)
    norms = jnp.linalg.norm(jax.lax.stop_gradient(constraints.A) * unit[None], axis=1)
    linear, *round_ = constraints.parts(norms)
    width = jnp.concatenate([linear, *(jnp.full_like(part, jnp.max(part)) for part in round_)])
    width = positive_or(width, positive_or(jnp.abs(jax.lax.stop_gradient(constraints.b)), 1.0))
    return Problem(
        loss,
        instance.penalty,
        (instance.points - frame.mean[None]).T,
        instance.weights,
        move_scale,
        rooms,
        jnp.pad(theta[:, :-1], ((0, 0), (0, rest))),
        theta[:, -1],
        replace(constraints, width=width),
        ends,
        question,
        instance.ridge,
        frame,
    )
