"""Evaluation functions `g(x, z)` in closed form, and what a model asks of any evaluation."""

import abc
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxrs import losses
from jaxrs.runtime import checks
from jaxrs.runtime.records import Readable, replace
from jaxrs.satisficing.biaffine import Biaffine, Function, extract, with_one
from jaxrs.satisficing.penalties import L1, L2, Linear, Norm, Penalty, SquaredL2
from jaxrs.satisficing.sets import Ball, Box, Reals, Set, around

Domain = tuple[Array, Array]
EXACT_NEEDS = (
    'rule="exact" needs a Composite with a scalar loss, on a Box or Reals, under L1, LInf, Budgeted '
    'or L2. For other models, use rule="dual" or "tight".'
)


class Evaluation(Readable):
    """A loss `g(x, z)`.

    A model first *binds* its evaluation: functions become coefficients, and domains are derived.
    `rules.forms` holds the reformulation of each kind. A class from outside brings its own, as a
    method `blocks(situation)`.
    """

    @abc.abstractmethod
    def bind(self, n_x: int, n_z: int, decisions: Set, support: Set) -> "Evaluation":
        """The evaluation as a pytree of arrays alone, for a model with these sets."""

    @abc.abstractmethod
    def __call__(self, x: Array, z: Array) -> Array:
        """The loss of one decision on one sample."""

    @abc.abstractmethod
    def pairs_with(self, penalty: Penalty, support: Set) -> bool:
        """Whether the model is tractable with these."""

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

    def in_range(self, x: Array, points: Array) -> checks.Flag:
        """Whether the reformulation holds the loss as it is written, at `x` on these samples."""
        return np.True_

    def as_maximum(self) -> tuple[Biaffine, losses.Loss] | None:
        """For `audit`: arguments and a scalar loss, whose largest value is the evaluation."""
        return None


def all_finite(tree: Any) -> checks.Flag:
    xp, leaves = checks.host(jax.tree.leaves(tree))
    return xp.all(xp.isfinite(xp.concatenate([np.zeros(1), *(leaf.ravel() for leaf in leaves)])))


class Dualisable(Evaluation):
    """A maximum over a dual set, which the affine dual rule serves.

    A class from outside gives that maximum as a method `dual_form(situation)`.
    """

    def pairs_with(self, penalty: Penalty, support: Set) -> bool:
        return isinstance(penalty, Linear) and support.is_polyhedral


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
            usually the decision's true fragility. `"exact"` is no rule at all: `k` is the least
            fragility of any decision, and nothing is cast. It takes a scalar loss, on a box or all
            of space, under `L1`, `LInf`, `Budgeted` or `L2`.

    Raises:
        ValueError: If the domain or the rule is not one of these. `Model` checks the argument.
    """

    loss: losses.Loss
    argument: Any
    domain: Any
    rule: str = eqx.field(static=True)
    directions: Array | None = eqx.field(repr=False)
    # Under the exact rule, whether the support may have an infinite side.
    endless: bool = eqx.field(static=True, repr=False, default=False)

    def __init__(
        self,
        loss: losses.Loss,
        argument: Function,
        domain: tuple[ArrayLike, ArrayLike] | None = None,
        *,
        rule: str = "dual",
    ):
        self.loss, self.argument, self.domain = loss, argument, as_domain(domain)
        self.rule, self.directions = as_rule(rule, ("dual", "tight", "exact")), None
        self.endless = False

    def bind(self, n_x: int, n_z: int, decisions: Set, support: Set) -> Self:
        argument = extract(self.argument, n_x, n_z, "argument")
        n = argument.outputs
        loss = losses.bind(self.loss, n)
        if self.rule == "exact":
            return self._bind_exact(loss, argument, decisions, support)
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

    def _bind_exact(
        self, loss: losses.Loss, argument: Biaffine, decisions: Set, support: Set
    ) -> Self:
        """Nothing is cast, so the domain only records which ways an infinite side takes the argument."""
        if argument.outputs > 1 or not support.is_box:
            raise ValueError(EXACT_NEEDS)
        n_x, n_z = (size - 1 for size in argument.tensor.shape[1:])
        xp, sides = checks.host(support.bounds(n_z))
        endless = not np.isfinite(sides).all() if xp is np else loss.may_be_lipschitz
        domain: Any = np.zeros((2, 1))
        if endless:
            xp, (lo, hi) = checks.host(support.bounds(n_z))
            rays = Box(xp.where(xp.isinf(lo), lo, 0.0), xp.where(xp.isinf(hi), hi, 0.0))
            xp, tensor, box = checks.host(argument.tensor, decisions.bounds(n_x))
            slopes = Biaffine(tensor * (np.arange(n_z + 1) < n_z)[None, None])
            domain = slopes.range_over(Box(*box), rays)
        ends = tuple(checks.as_float(end[0], "domain") for end in domain)
        return replace(self, loss=loss, argument=argument, domain=ends, endless=endless)

    def __call__(self, x: Array, z: Array) -> Array:
        return self.loss(jnp.squeeze(self.argument(x, z)))

    def pairs_with(self, penalty: Penalty, support: Set) -> bool:
        if self.rule == "exact" and not isinstance(penalty, Norm | L2):
            raise ValueError(EXACT_NEEDS)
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
        if self.rule != "exact":
            return require_depth(self.loss, self.domain)
        return checks.require(
            self.loss.has_depth(*self.domain),
            'With rule="exact", a side of the support may be infinite only where the loss is '
            "Lipschitz, as Huber and LogExp are. Bound the support.",
        )

    def stays_exact(self, x: Array, support: Set) -> checks.Flag:
        lo, hi = self.argument.range_at(x, support)
        tight = self.rule == "tight" and self.argument.outputs == 1
        exact = within_depth(self.loss, self.domain, (lo.squeeze(), hi.squeeze()), tight)
        if self.argument.outputs == 1:
            exact &= self.loss.spans(jnp.append(lo, hi))
        return exact & keeps_directions(self.argument, self.directions, x)

    def in_range(self, x: Array, points: Array) -> checks.Flag:
        if self.argument.outputs > 1:
            return np.True_
        return self.loss.spans(with_one(points) @ self.argument.at_decision(x)[0])

    def as_maximum(self) -> tuple[Biaffine, losses.Loss] | None:
        return (self.argument, self.loss) if self.argument.outputs == 1 else None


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
