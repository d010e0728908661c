"""The rows of a dual rule for one sample, from the support and the penalty alone.

`dual_rule` derives them. A sample has `n` pieces, each with `L` rules and `r` rows, and `C` ties.
Rows read `b - Ax >= 0`, and the arrays here are the coefficients in `A`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxrs.satisficing.lowering.instance import Instance
from jaxrs.satisficing.lowering.records import DualBall, Norm, Rule
from jaxrs.satisficing.question import Adversary
from jaxrs.satisficing.rules.assembly import Excess
from jaxrs_kernels import blocks
from jaxrs_kernels.blocks import positive_or

# One coordinate's rows of each norm's dual ball: the coefficient of λ, that of μ if there is one, and
# the bound. The sum of the coordinates' μ is within the budget.
_ROWS = {
    "l1": ((1, 1), (-1, 1)),
    "upward": ((1, 1),),
    "linf": ((1, -1, 0), (-1, -1, 0)),
    "budgeted": ((1, -1, 0), (-1, -1, 0), (0, 1, 1)),
}


def _sides(norm: Norm) -> int:
    """How many sides of a box a move can approach."""
    return 1 if norm.kind == "upward" else 2


def _coordinate_ball(norm: Norm) -> DualBall:
    rows = jnp.asarray(_ROWS[norm.kind], float)
    return DualBall(rows[:, :1], rows[:, 1:-1], None, rows[:, -1], rows[:, -1])


def _whole_ball(norm: Norm, n: int) -> DualBall:
    M, N, _, t, _ = _coordinate_ball(norm)
    M, N, t = jnp.kron(M, jnp.eye(n)), jnp.kron(N, jnp.eye(n)), jnp.repeat(t, n)
    if N.size:
        M, N = jnp.pad(M, ((0, 1), (0, 0))), jnp.pad(N, ((0, 1), (0, 0)), constant_values=1)
        t = jnp.append(t, norm.budget)
    return DualBall(M, N, None, t, t)


class Pieces(NamedTuple):
    rules: Float[Array, "r L n"]
    gradient: Float[Array, "r coordinates"]  # on the slopes of a piece's own coordinates
    fragility: Float[Array, " r"]
    margin: Float[Array, " r"]  # what a row gains when k rises by one
    tie_rules: Float[Array, "C L n samples"]
    tie_fragility: Float[Array, " C"]
    is_loss: np.ndarray  # which ties bound the loss; the others are budgets
    signed: tuple[int, ...]  # the rules that must be non-negative, whose rows come last
    is_mu: np.ndarray  # over the rules
    directions: Array | float = 1.0
    radius: Array | None = None  # if k is the last rule

    def repeated(self, copies: int) -> "Pieces":
        """One copy of the pieces and the ties for each part of the dual set."""
        C, L, n, samples = self.tie_rules.shape
        apart = np.eye(copies)[:, None, None, :, None, None] * self.tie_rules[None, :, :, None]
        return self._replace(
            rules=jnp.tile(self.rules, (1, 1, copies)),
            tie_rules=jnp.reshape(apart, (copies * C, L, copies * n, samples)),
            tie_fragility=jnp.tile(self.tie_fragility, copies),
            is_loss=np.tile(self.is_loss, copies),
        )

    def part_of_rows(self, copies: int) -> np.ndarray:
        (r, _, n), C = self.rules.shape, self.is_loss.size
        return np.append(np.tile(np.arange(n) * copies // n, r), np.arange(C) * copies // C)

    def excess(self, rows: Float[Array, "r n samples"], ties: Float[Array, "C samples"]) -> Excess:
        """What is left unpaid when each row falls short, somewhere on the dual set, by so much.

        Adding a constant to a rule mends its own row, and burdens others. The signed rules are
        raised first, then a norm's `μ`. What then remains is paid for by `k` and by `υ`.
        """
        r = len(self.rules)
        if r == 0:
            return Excess(ties[0], jnp.zeros_like(ties[0]))
        first = r - len(self.signed)

        def burdened(
            rows: Array, ties: Array, rise: Float[Array, "L n samples"]
        ) -> tuple[Array, Array]:
            rise = blocks.once(rise)
            paid = blocks.dot(jnp.moveaxis(self.tie_rules, 1, 0), rise[:, None])
            on_rows = blocks.dot(jnp.moveaxis(self.rules, 1, 0)[..., None], rise[:, None])
            return rows + on_rows, ties + jnp.sum(paid, axis=1)

        if self.signed:
            rise = blocks.dot(-self.rules[first:, ..., None], jnp.maximum(rows[first:, None], 0.0))
            rows, ties = burdened(rows, ties, rise)
        rows, margin = rows[:first], self.margin[:first, None, None]
        helps = (self.rules[:first] < 0) & (margin == 0) & self.is_mu[None, :, None]
        rise = blocks.fold(jnp.maximum, jnp.maximum(rows[:, None], 0.0) * helps[..., None])
        rows, ties = burdened(jnp.pad(rows, ((0, r - first), (0, 0), (0, 0))), ties, rise)

        slope = jnp.max(rows[:first] / positive_or(margin, jnp.inf), axis=(0, 1))
        budgets = ties / positive_or(-self.tie_fragility, jnp.inf)[:, None]
        slope = jnp.maximum(slope, blocks.fold(jnp.maximum, budgets))
        level = blocks.fold(jnp.maximum, ties[np.flatnonzero(self.is_loss)])
        if self.radius is None:
            return Excess(level, slope)
        return Excess(level + self.radius * jnp.maximum(slope, 0.0), jnp.zeros_like(slope))


def _rows(
    ball: DualBall,
    H: Float[Array, "sides coordinates n"],
    h: Float[Array, "sides n samples"],
    distance: Array,
    apart: bool = False,
) -> Pieces:
    """The rules are `β` for each side, then `μ` and `η`. With `apart`, a row sees only the side
    that it bounds a move towards, and `μ` is signed."""
    M, N, s, t, margin = ball
    sides, n, samples = h.shape
    extra = N if s is None else jnp.column_stack([N, s * distance])
    count = sides + extra.shape[1]
    signed = (*range(count if apart else sides), *([] if s is None else [count - 1]))
    on_sides = -jnp.einsum("rz,hzn->rhn", M, H)
    on_sides = jnp.minimum(on_sides, 0.0) if apart else on_sides
    penalty_rows = jnp.concatenate([on_sides, jnp.repeat(extra[..., None], n, axis=-1)], axis=1)
    sign_rows = np.repeat(-np.eye(count)[list(signed), :, None], n, axis=-1)
    costs = np.zeros((extra.shape[1], n, samples))
    if s is not None:
        costs[-1] = 1.0
    return Pieces(
        jnp.concatenate([penalty_rows, sign_rows]),
        jnp.pad(M, ((0, len(signed)), (0, 0))),
        jnp.pad(-t, (0, len(signed))),
        jnp.pad(margin, (0, len(signed))),
        jnp.concatenate([h, costs])[None],
        jnp.zeros(1),
        np.array([True]),
        signed,
        (np.arange(count) >= sides) & (np.arange(count) < sides + N.shape[1]),
    )


def _by_coordinate(instance: Instance, penalty: Norm, rule: Rule, distance: Array) -> Pieces:
    signs, rooms = (part[: _sides(penalty)] for part in instance.box_sides(distance))
    ball = _coordinate_ball(penalty)
    directions: Any = 1.0
    if rule.directions is not None and _sides(penalty) == 2:
        # Each coordinate is turned so that the side which matters is the upper one.
        rising, directions = rule.directions > 0, rule.directions
        signs = jnp.where(rising, signs[0], -signs[1])[None]
        rooms = jnp.where(rising[:, None], rooms[0], rooms[1])[None]
        kept = np.flatnonzero([row[0] >= 0 for row in _ROWS[penalty.kind]])
        ball = jax.tree.map(lambda part: part[kept], ball)
    pieces = _rows(ball, signs[:, None], rooms, distance, rule.tight)
    pieces = pieces._replace(directions=directions)
    if not ball.N.size:
        return pieces
    budget = np.zeros(pieces.tie_rules.shape)
    budget[0, -1] = 1.0
    return pieces._replace(
        tie_rules=jnp.concatenate([pieces.tie_rules, budget]),
        tie_fragility=jnp.array([0.0, -penalty.budget]),
        is_loss=np.array([True, False]),
    )


def _as_one_piece(instance: Instance, penalty: Norm | DualBall, distance: Array) -> Pieces:
    H, h = instance.sides(distance)
    n_z = H.shape[1]
    if instance.support.is_box and isinstance(penalty, Norm):
        H, h = H[: _sides(penalty) * n_z], h[: _sides(penalty) * n_z]
    ball = _whole_ball(penalty, n_z) if isinstance(penalty, Norm) else penalty
    return _rows(ball, H[..., None], h[:, None], distance)


def _limited(pieces: Pieces, radius: Array) -> Pieces:
    """With `k` as one more rule, which is signed and costs the radius."""
    rules = jnp.concatenate([pieces.rules, pieces.fragility[:, None, None]], axis=1)
    cost = jnp.full((1, 1, 1, pieces.tie_rules.shape[-1]), radius)
    return pieces._replace(
        rules=jnp.pad(rules, ((0, 1), (0, 0), (0, 0))).at[-1, -1].set(-1.0),
        gradient=jnp.pad(pieces.gradient, ((0, 1), (0, 0))),
        fragility=jnp.zeros(len(rules) + 1),
        margin=jnp.pad(pieces.margin, (0, 1)),
        tie_rules=jnp.concatenate([pieces.tie_rules, cost], axis=1),
        signed=(*pieces.signed, rules.shape[1] - 1),
        is_mu=np.append(pieces.is_mu, False),
        radius=radius,
    )


def by_coordinate(instance: Instance) -> bool:
    """Whether each coordinate is a piece, which is where the tight rule differs."""
    priced = instance.question.adversary is Adversary.PRICED
    return priced and instance.support.is_box and isinstance(instance.penalty, Norm)


def of(instance: Instance, rule: Rule, distance: Array) -> Pieces:
    penalty = instance.penalty
    question = instance.question
    samples, n_z = instance.points.shape
    if question.adversary is Adversary.ABSENT:
        none, nothing = jnp.zeros(0), jnp.zeros((1, 0, 1, samples))
        rows = jnp.zeros((0, 0, 1)), jnp.zeros((0, n_z)), none, none
        return Pieces(*rows, nothing, jnp.zeros(1), np.array([True]), (), np.zeros(0, bool))
    if by_coordinate(instance) and isinstance(penalty, Norm):
        return _by_coordinate(instance, penalty, rule, distance)
    pieces = _as_one_piece(instance, penalty, distance)
    if question.adversary is Adversary.PRICED:
        return pieces
    return _limited(pieces, question.parameter / distance)
