"""Evaluation functions `g(x, z)` in closed form, and what a model asks of any evaluation."""

import abc
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrs import checks, losses
from jaxrs.records import Readable, replace
from jaxrs.satisficing import dual_forms, dual_rule, euclidean, pieces, quadratic
from jaxrs.satisficing.assembly import Blocks
from jaxrs.satisficing.biaffine import Biaffine, Function, extract, with_one
from jaxrs.satisficing.dual_forms import DualForm
from jaxrs.satisficing.penalties import L1, L2, Linear, Penalty, SquaredL2
from jaxrs.satisficing.pieces import Rule
from jaxrs.satisficing.question import Adversary
from jaxrs.satisficing.sets import Ball, Reals, Set, around
from jaxrs.satisficing.situation import Situation
from jaxrs_kernels.blocks import positive_or

Domain = tuple[Array, Array]


class Evaluation(Readable):
    """A loss `g(x, z)`, and its reformulation as a cone program.

    A model first *binds* its evaluation: functions become coefficients, and domains are derived.
    """

    @abc.abstractmethod
    def bind(self, n_x: int, n_z: int, decisions: Set, support: Set) -> "Evaluation":
        """The evaluation as a pytree of arrays alone, for a model with these sets."""

    @abc.abstractmethod
    def __call__(self, x: Array, z: Array) -> Array:
        """The loss of one decision on one sample."""

    @abc.abstractmethod
    def pairs_with(self, penalty: Penalty, support: Set) -> bool:
        """Whether `blocks` has a form for these."""

    @abc.abstractmethod
    def blocks(self, situation: Situation) -> Blocks:
        """The rows that hold each sample's penalised worst loss below its bound."""

    def default_penalty(self) -> Penalty:
        return L1()

    def default_support(self, samples: Array, weights: Array | None, penalty: Penalty) -> Set:
        return around(samples, weights)

    def valid(self) -> checks.Flag:
        """Whether the data are sound; concrete data that are not may raise `ValueError`."""
        return all_finite(self)

    def require_castable(self) -> checks.Flag:
        """As `valid`, for what only a question that moves the samples needs."""
        return np.True_

    def stays_exact(self, x: Array, support: Set) -> checks.Flag:
        """Whether the reformulated loss is no less than the loss at `x`, on the whole support."""
        return np.True_

    def lower_bound(self) -> float:
        """A number that the loss never falls below. A value close to it needs no other proof."""
        return -np.inf

    def as_maximum(self) -> tuple[Biaffine, losses.Loss] | None:
        """For `audit`: arguments and a scalar loss, whose largest value is the evaluation."""
        return None


def all_finite(tree: Any) -> checks.Flag:
    xp, leaves = checks.host(jax.tree.leaves(tree))
    return xp.all(xp.isfinite(xp.concatenate([np.zeros(1), *(leaf.ravel() for leaf in leaves)])))


class Dualisable(Evaluation):
    """A maximum over a dual set, which the affine dual rule serves."""

    @abc.abstractmethod
    def dual_form(self, situation: Situation) -> DualForm:
        """Where nothing moves, the form must be exact at the samples, with no featured domain."""

    def chosen_rule(self) -> Rule:
        return Rule()

    def pairs_with(self, penalty: Penalty, support: Set) -> bool:
        return isinstance(penalty, Linear) and support.is_polyhedral

    def blocks(self, situation: Situation) -> Blocks:
        return dual_rule.build(self.dual_form(situation), situation, self.chosen_rule())


def as_rule(rule: str, known: tuple[str, ...]) -> str:
    if rule not in known:
        raise ValueError(f"rule must be {' or '.join(map(repr, known))}, but is {rule!r}.")
    return rule


def as_domain(domain: Any) -> Domain | None:
    if domain is None:
        return None
    try:
        lo, hi = domain
    except (TypeError, ValueError):
        raise ValueError(f"domain must be a pair (lo, hi), but is {domain!r}.") from None
    ends = checks.as_float(lo, "domain"), checks.as_float(hi, "domain")
    _, (lo, hi) = checks.host(ends)
    checks.require(lo <= hi, "domain must be a pair (lo, hi) with lo <= hi and no NaN.")
    return ends


def require_depth(loss: losses.Loss, domain: Domain) -> checks.Flag:
    return checks.require(
        loss.has_depth(*domain),
        "The loss has no finite perspective depth on its featured domain. Bound both the "
        "decisions and the support, or give domain=(lo, hi).",
    )


def within_depth(loss: losses.Loss, domain: Domain, reached: Domain, tight: bool = False) -> Array:
    """Casting is exact wherever the depth suffices, which may be a little beyond the domain.

    Under the tight rule it is exact beyond the domain only where the loss has no more bend.
    """
    # The decision, and so the range, is known only to the solver's tolerance.
    lo, hi = (end * (1 - 1e-5) for end in reached)
    if tight:
        first, last, _ = loss.span(lo.dtype)
        lo, hi, domain = jax.tree.map(lambda v: jnp.clip(v, first, last), (lo, hi, domain))
    inside = jnp.all((lo >= jnp.minimum(domain[0], 0)) & (hi <= jnp.maximum(domain[1], 0)))
    depth = loss.perspective_depth(*domain)
    deep = loss.perspective_depth(lo, hi) <= depth + 1e-12 * jnp.abs(depth)
    return inside if tight else inside | deep


def keeps_directions(function: Biaffine, directions: Array | None, x: Array) -> checks.Flag:
    """Whether the sides that the tight rule left out are idle at `x`, as they are on the decisions
    that the model was built with."""
    if directions is None:
        return np.True_
    slopes = function.at_decision(x)[:, :-1] * directions[None]
    return jnp.min(slopes) >= -1e-5 * jnp.max(jnp.abs(slopes))


class Composite(Dualisable):
    """`loss(argument(x, z))`, cast on a featured domain that must hold every argument.

    Args:
        loss: A loss from `jaxrs.losses`.
        argument: A JAX function of `(x, z)` that is affine in each.
        domain: The featured domain `(lo, hi)`. By default it is derived from the decisions and the
            support.
        rule: `"dual"` is the paper's affine rule. `"tight"` is never looser, and its `k` is
            usually the decision's true fragility.

    Raises:
        ValueError: If the domain or the rule is not one of these. `Model` checks the argument.
    """

    loss: losses.Loss
    argument: Any
    domain: Any
    rule: str = eqx.field(static=True)
    directions: Array | None = eqx.field(repr=False)

    def __init__(
        self,
        loss: losses.Loss,
        argument: Function,
        domain: tuple[ArrayLike, ArrayLike] | None = None,
        *,
        rule: str = "dual",
    ):
        self.loss, self.argument, self.domain = loss, argument, as_domain(domain)
        self.rule, self.directions = as_rule(rule, ("dual", "tight")), None

    def bind(self, n_x: int, n_z: int, decisions: Set, support: Set) -> Self:
        argument = extract(self.argument, n_x, n_z, "argument")
        n = argument.outputs
        loss = losses.bind(self.loss, n)
        xp, domain = checks.host(self.domain or argument.range_over(decisions, support))
        if any(end.size not in (1, n) for end in domain):
            raise ValueError(f"Each end of domain must be a scalar or have {n} entries.")
        shape = () if n == 1 else (n,)
        domain = tuple(
            checks.as_float(xp.broadcast_to(v.squeeze(), shape), "domain") for v in domain
        )
        one_sided = self.rule == "tight" and loss.increasing
        directions = argument.directions(decisions) if one_sided else None
        return replace(self, loss=loss, argument=argument, domain=domain, directions=directions)

    def __call__(self, x: Array, z: Array) -> Array:
        return self.loss(jnp.squeeze(self.argument(x, z)))

    def pairs_with(self, penalty: Penalty, support: Set) -> bool:
        if not isinstance(penalty, L2):
            return super().pairs_with(penalty, support)
        if not support.is_box or self.argument.outputs > 1:
            return False
        ends: Any = np.array([-np.inf, np.inf])
        lipschitz = checks.concrete(self.loss.has_depth(*ends))
        return lipschitz is None or bool(lipschitz)

    def default_support(self, samples: Array, weights: Array | None, penalty: Penalty) -> Set:
        return Reals(samples.shape[1]) if isinstance(penalty, L2) else around(samples, weights)

    def valid(self) -> checks.Flag:
        xp, (lo, hi) = checks.host(self.domain)
        return all_finite((self.argument, self.loss)) & self.loss.valid() & xp.all(lo <= hi)

    def require_castable(self) -> checks.Flag:
        return require_depth(self.loss, self.domain)

    def stays_exact(self, x: Array, support: Set) -> checks.Flag:
        lo, hi = self.argument.range_at(x, support)
        tight = self.rule == "tight" and self.argument.outputs == 1
        exact = within_depth(self.loss, self.domain, (lo.squeeze(), hi.squeeze()), tight)
        return exact & keeps_directions(self.argument, self.directions, x)

    def as_maximum(self) -> tuple[Biaffine, losses.Loss] | None:
        return (self.argument, self.loss) if self.argument.outputs == 1 else None

    def lower_bound(self) -> float:
        return self.loss.asymptote

    def chosen_rule(self) -> Rule:
        return Rule(self.rule == "tight", self.directions)

    def blocks(self, situation: Situation) -> Blocks:
        if (
            not isinstance(situation.penalty, L2)
            or situation.question.adversary is Adversary.ABSENT
        ):
            return super().blocks(situation)
        return euclidean.lipschitz(self.dual_form(situation), self.loss, situation)

    def dual_form(self, situation: Situation) -> DualForm:
        if isinstance(self.loss, losses.LogSumExp):
            return dual_forms.log_sum_exp(self.argument)
        moving = situation.question.moving
        absent = situation.question.adversary is Adversary.ABSENT
        cast = not absent and isinstance(situation.penalty, Linear)
        values = self.argument.at_decision(situation.centre()) @ with_one(situation.points).T
        spread = jax.lax.stop_gradient(jnp.sqrt(values**2 @ situation.weights))
        if self.argument.outputs > 1:
            return self._multivariate(cast, moving, positive_or(spread, 1.0))
        spread = positive_or(spread[0], self.loss.span(spread.dtype)[2])
        tight = self.rule == "tight" and pieces.by_coordinate(situation)
        domain = self.domain if cast else None
        return dual_forms.scalar(self.loss, self.argument, domain, spread, moving, tight)

    def _multivariate(self, cast: bool, moving: Array, spread: Array) -> DualForm:
        lo, hi = (
            jnp.where(moving & jnp.isfinite(end), end, sign * spread)
            for end, sign in zip(self.domain, (-1, 1), strict=True)
        )
        depth = self.loss.perspective_depth(*self.domain) if cast else None
        upper = np.eye(lo.size, dtype=bool)
        corners = np.vstack([upper, ~upper, upper[:1] | ~upper[:1], upper[:1] & ~upper[:1]])
        probes = jax.lax.stop_gradient(jnp.where(corners, hi[None], lo[None]))
        return dual_forms.multivariate(self.loss, self.argument, depth, moving, probes)


class MaxAffine(Dualisable):
    """`max(pieces(x, z))`. The affine rule is exact for it.

    Attributes:
        pieces: A JAX function of `(x, z)`, affine in each, that returns a vector.
    """

    pieces: Any

    def bind(self, n_x: int, n_z: int, decisions: Set, support: Set) -> Self:
        return replace(self, pieces=extract(self.pieces, n_x, n_z, "pieces"))

    def __call__(self, x: Array, z: Array) -> Array:
        return jnp.max(self.pieces(x, z))

    def pairs_with(self, penalty: Penalty, support: Set) -> bool:
        return isinstance(penalty, Linear | L2) and support.is_polyhedral

    def as_maximum(self) -> tuple[Biaffine, losses.Loss]:
        return self.pieces, losses.Exponential(0.0)

    def blocks(self, situation: Situation) -> Blocks:
        if (
            not isinstance(situation.penalty, L2)
            or situation.question.adversary is Adversary.ABSENT
        ):
            return super().blocks(situation)
        return euclidean.maximum(self.dual_form(situation), situation)

    def dual_form(self, situation: Situation) -> DualForm:
        return dual_forms.simplex(self.pieces)


class QuadraticForm(Evaluation):
    """`‖residual(x, z)‖² + linear(x, z)`. With `SquaredL2` it has an exact semidefinite form.

    Attributes:
        residual: A JAX function of `(x, z)`, affine in each, that returns a vector.
        linear: Another, that returns one number; by default zero.
    """

    residual: Any
    linear: Any = None

    def bind(self, n_x: int, n_z: int, decisions: Set, support: Set) -> Self:
        linear = None if self.linear is None else extract(self.linear, n_x, n_z, "linear")
        if linear is not None and linear.outputs != 1:
            raise ValueError(f"linear must return one number, but returns {linear.outputs}.")
        return replace(self, residual=extract(self.residual, n_x, n_z, "residual"), linear=linear)

    def __call__(self, x: Array, z: Array) -> Array:
        square = jnp.sum(self.residual(x, z) ** 2)
        return square if self.linear is None else square + jnp.sum(self.linear(x, z))

    def pairs_with(self, penalty: Penalty, support: Set) -> bool:
        return isinstance(penalty, SquaredL2) and isinstance(support, Ball | Reals)

    def default_penalty(self) -> Penalty:
        return SquaredL2()

    def default_support(self, samples: Array, weights: Array | None, penalty: Penalty) -> Set:
        return Reals(samples.shape[1])

    def blocks(self, situation: Situation) -> Blocks:
        return quadratic.build(self.residual, self.linear, situation)
