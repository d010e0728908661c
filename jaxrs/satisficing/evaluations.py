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
from jaxrs.runtime.context import fixed
from jaxrs.runtime.records import Readable, replace
from jaxrs.satisficing import ranges
from jaxrs.satisficing.biaffine import Biaffine, Function, extract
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
    `lowering` hands each kind to an engine. A class from outside brings its own, as a
    method `blocks(instance)`.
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

    def footprint(self, samples: int, n_x: int, n_z: int) -> float:
        """About how many numbers binding it takes, where that is known beforehand."""
        return 0.0

    def within(self, support: Set, scale: Any) -> "Evaluation":
        """The bound evaluation, for samples that move at this scale."""
        return self

    def losses(self, x: Array, points: Array, spread: Array) -> Array:
        """The loss on each point. `spread` is how much each coordinate of the model's samples varies."""
        return jax.vmap(self, (None, 0))(x, points)

    def coefficients(self, n_x: int, n_z: int) -> Any:
        """The tensor of a `Biaffine` whose slopes are those that a ridge keeps small."""
        return np.eye(n_x, n_x + 1)[..., None] * np.eye(n_z + 1)[-1]

    def default_penalty(self) -> Penalty:
        return L1()

    def default_support(self, samples: Array, weights: Array | None, penalty: Penalty) -> Set:
        return around(samples, weights)

    def valid(self) -> checks.Flag:
        """Whether the data are sound; concrete data that are not may raise `ValueError`."""
        return checks.all_finite(self)


class Dualisable(Evaluation):
    """A maximum over a dual set, which the affine dual rule serves.

    A class from outside gives that maximum as a method `dual_form(instance)`.
    """

    def pairs_with(self, penalty: Penalty, support: Set) -> bool:
        return isinstance(penalty, Norm | Linear) and support.is_polyhedral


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


class Composite(Dualisable):
    """`loss(argument(x, z))`.

    Args:
        loss: A loss from `jaxrs.losses`.
        argument: A JAX function of `(x, z)` that is affine in each.
        domain: For the affine rules, the featured domain `(lo, hi)`, which must hold every argument.
            By default it is derived from the decisions and the support.
        rule: Under `"exact"`, `k` is the least fragility of any decision, and nothing is cast. It takes
            a scalar loss, on a box or all of space, under `L1`, `LInf`, `Budgeted` or `L2`.
            `"dual"` is the paper's affine rule, and `"tight"` is never looser. `"auto"` is the exact
            rule where that serves, and otherwise the tight one.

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
        rule: str = "auto",
    ):
        self.loss, self.argument, self.domain = loss, argument, as_domain(domain)
        self.rule, self.directions = as_rule(rule, ("auto", "exact", "tight", "dual")), None
        self.endless = False

    def bind(self, n_x: int, n_z: int, decisions: Set, support: Set) -> Self:
        argument = extract(self.argument, n_x, n_z, "argument")
        n = argument.outputs
        loss = losses.bind(self.loss, n)
        if any(end.size not in (1, n) for end in self.domain or ()):
            raise ValueError(f"Each end of domain must be a scalar or have {n} entries.")
        bound = replace(self, loss=loss, argument=argument)
        if self.rule not in ("auto", "exact") or not bound.is_scalar_on(support):
            if self.rule == "exact":
                raise ValueError(EXACT_NEEDS)
            return bound.cast(decisions, support)
        xp, sides = checks.host(support.bounds(n_z))
        endless = not np.isfinite(sides).all() if xp is np else loss.may_be_lipschitz
        return replace(bound, endless=endless)

    def coefficients(self, n_x: int, n_z: int) -> Any:
        return self.argument.tensor

    def is_scalar_on(self, support: Set) -> bool:
        """Whether the loss has one argument and the support is a box, as the exact rule needs."""
        return self.argument.outputs == 1 and support.is_box

    def cast(self, decisions: Set, support: Set) -> Self:
        """With what the affine rules need: a featured domain, and the sides that can matter."""
        xp, domain = checks.host(self.domain or ranges.over(self.argument, decisions, support))
        shape = () if self.argument.outputs == 1 else (self.argument.outputs,)
        ends = (checks.as_float(xp.broadcast_to(v.squeeze(), shape), "domain") for v in domain)
        directions = self.directions
        if directions is None and self.rule != "dual" and self.loss.increasing:
            directions = ranges.directions(self.argument, decisions)
        return replace(self, domain=tuple(ends), directions=directions)

    def has_worst_case(self, decisions: Set, support: Set) -> checks.Flag:
        """Whether the exact rule can price every infinite side that moves the argument."""
        n_x, n_z = (size - 1 for size in self.argument.tensor.shape[1:])
        xp, (lo, hi) = checks.host(fixed(support).bounds(n_z))
        if self.loss.is_lipschitz or (xp is np and np.isfinite([lo, hi]).all()):
            return np.True_
        rays = Box(xp.where(xp.isinf(lo), lo, 0.0), xp.where(xp.isinf(hi), hi, 0.0))
        _, tensor, box = checks.host(*fixed((self.argument.tensor, decisions.bounds(n_x))))
        slopes = Biaffine(tensor * (np.arange(n_z + 1) < n_z)[None, None])
        (least,), (most,) = ranges.over(slopes, Box(*box), rays)
        if self.endless:
            return fixed(self.loss).has_depth(least, most)
        return (most < np.inf) & ((least > -np.inf) | self.loss.increasing)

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
        xp, (lo, hi) = checks.host(self.domain or (0.0, 0.0))
        return checks.all_finite((self.argument, self.loss)) & self.loss.valid() & xp.all(lo <= hi)


class MaxAffine(Dualisable):
    """`max(pieces(x, z))`. The affine rule is exact for it.

    Attributes:
        pieces: A JAX function of `(x, z)`, affine in each, that returns a vector.
    """

    pieces: Any

    def bind(self, n_x: int, n_z: int, decisions: Set, support: Set) -> Self:
        return replace(self, pieces=extract(self.pieces, n_x, n_z, "pieces", vector=True))

    def __call__(self, x: Array, z: Array) -> Array:
        return jnp.max(self.pieces(x, z))

    def coefficients(self, n_x: int, n_z: int) -> Any:
        return self.pieces.tensor

    def pairs_with(self, penalty: Penalty, support: Set) -> bool:
        return isinstance(penalty, Norm | Linear | L2) and support.is_polyhedral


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

    def coefficients(self, n_x: int, n_z: int) -> Any:
        return self.residual.tensor

    def default_penalty(self) -> Penalty:
        return SquaredL2()

    def default_support(self, samples: Array, weights: Array | None, penalty: Penalty) -> Set:
        return Reals(samples.shape[1])
