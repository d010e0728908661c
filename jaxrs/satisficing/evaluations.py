"""Evaluation functions `g(x, z)` in closed form."""

import abc
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxrs import checks, losses
from jaxrs.records import replace
from jaxrs.satisficing import dual_forms
from jaxrs.satisficing.biaffine import Function, extract
from jaxrs.satisficing.dual_forms import DualForm
from jaxrs.satisficing.sets import Set
from jaxrs_kernels import trees
from jaxrs_kernels.blocks import positive_or

Domain = tuple[Array, Array]


class Evaluation(eqx.Module):
    """A model binds its evaluation: functions become coefficients, and domains are derived."""

    @abc.abstractmethod
    def _bind(self, n_x: int, n_z: int, decisions: Set, support: Set) -> Self: ...

    @abc.abstractmethod
    def __call__(self, x: Array, z: Array) -> Array: ...

    def _valid(self) -> Array:
        return trees.all_finite(self)

    def _require_castable(self) -> Array:
        return jnp.asarray(True)

    def _stays_exact(self, x: Array, support: Set) -> Array:
        """Whether the cast loss equals the loss at `x`, on the whole support."""
        return jnp.asarray(True)


class Dualisable(Evaluation):
    @abc.abstractmethod
    def _dual(self, cast: bool, centre: Array, samples: Array) -> DualForm:
        """Without `cast`, the form serves at the samples only, but needs no featured domain."""


def as_domain(domain: Any) -> Domain | None:
    if domain is None:
        return None
    try:
        lo, hi = domain
    except (TypeError, ValueError):
        raise ValueError(f"domain must be a pair (lo, hi), but is {domain!r}.") from None
    lo, hi = checks.as_float(lo, "domain"), checks.as_float(hi, "domain")
    with jax.ensure_compile_time_eval():
        checks.require(lo <= hi, "domain must be a pair (lo, hi) with lo <= hi and no NaN.")
    return lo, hi


def require_depth(loss: losses.Loss, domain: Domain) -> Array:
    with jax.ensure_compile_time_eval():
        return checks.require(
            jnp.isfinite(_depth(loss, domain)),
            "The loss has no finite perspective depth on its featured domain. Bound both the "
            "decisions and the support, or give domain=(lo, hi).",
        )


@jax.jit
def _depth(loss: losses.Loss, domain: Domain) -> Array:
    return loss.perspective_depth(*domain)


def within_depth(loss: losses.Loss, domain: Domain, reached: Domain) -> Array:
    """Casting is exact wherever the depth suffices, which may be a little beyond the domain."""
    # The decision, and so the range, is known only to the solver's tolerance.
    lo, hi = (end * (1 - 1e-5) for end in reached)
    inside = jnp.all((lo >= jnp.minimum(domain[0], 0)) & (hi <= jnp.maximum(domain[1], 0)))
    depth = loss.perspective_depth(*domain)
    return inside | (loss.perspective_depth(lo, hi) <= depth + 1e-12 * jnp.abs(depth))


class Composite(Dualisable):
    """`loss(argument(x, z))`, cast on a featured domain that must hold every argument.

    `domain=(lo, hi)` is derived from the decisions and the support when it is left out.
    """

    loss: losses.Loss
    argument: Any
    domain: Any

    def __init__(
        self,
        loss: losses.Loss,
        argument: Function,
        domain: tuple[ArrayLike, ArrayLike] | None = None,
    ):
        self.loss, self.argument, self.domain = loss, argument, as_domain(domain)

    def _bind(self, n_x: int, n_z: int, decisions: Set, support: Set) -> Self:
        argument = extract(self.argument, n_x, n_z, "argument")
        n = argument.outputs
        loss = losses.bind(self.loss, n)
        with jax.ensure_compile_time_eval():
            domain = self.domain or _range_over(argument, decisions, support)
            if any(end.size not in (1, n) for end in domain):
                raise ValueError(f"Each end of domain must be a scalar or have {n} entries.")
            shape = () if n == 1 else (n,)
            domain = tuple(jnp.broadcast_to(end.squeeze(), shape) for end in domain)
        return replace(self, loss=loss, argument=argument, domain=domain)

    def __call__(self, x: Array, z: Array) -> Array:
        return self.loss(jnp.squeeze(self.argument(x, z)))

    def _valid(self) -> Array:
        ordered = jnp.all(self.domain[0] <= self.domain[1])
        return trees.all_finite((self.argument, self.loss)) & self.loss._valid() & ordered

    def _require_castable(self) -> Array:
        return require_depth(self.loss, self.domain)

    def _stays_exact(self, x: Array, support: Set) -> Array:
        lo, hi = self.argument.range_at(x, support)
        return within_depth(self.loss, self.domain, (lo.squeeze(), hi.squeeze()))

    def _dual(self, cast: bool, centre: Array, samples: Array) -> DualForm:
        if isinstance(self.loss, losses.LogSumExp):
            return dual_forms.log_sum_exp(self.argument)
        if self.argument.outputs > 1:
            depth = self.loss.perspective_depth(*self.domain) if cast else None
            return dual_forms.multivariate(self.loss, self.argument, depth)
        values = jax.vmap(self.argument, (None, 0))(centre, samples)
        spread = jax.lax.stop_gradient(jnp.sqrt(jnp.mean(values**2)))
        spread = positive_or(spread, self.loss._span(spread.dtype)[2])
        return dual_forms.scalar(self.loss, self.argument, self.domain if cast else None, spread)


@jax.jit
def _range_over(function: Any, decisions: Set, support: Set) -> Domain:
    return function.range_over(decisions, support)


class MaxAffine(Dualisable):
    """`max(pieces(x, z))`. The affine rule is exact for it."""

    pieces: Any

    def _bind(self, n_x: int, n_z: int, decisions: Set, support: Set) -> Self:
        return replace(self, pieces=extract(self.pieces, n_x, n_z, "pieces"))

    def __call__(self, x: Array, z: Array) -> Array:
        return jnp.max(self.pieces(x, z))

    def _dual(self, cast: bool, centre: Array, samples: Array) -> DualForm:
        return dual_forms.simplex(self.pieces)


class QuadraticForm(Evaluation):
    """`‖residual(x, z)‖² + linear(x, z)`. With `SquaredL2` it has an exact semidefinite form."""

    residual: Any
    linear: Any = None

    def _bind(self, n_x: int, n_z: int, decisions: Set, support: Set) -> Self:
        linear = None if self.linear is None else extract(self.linear, n_x, n_z, "linear")
        if linear is not None and linear.outputs != 1:
            raise ValueError(f"linear must return one number, but returns {linear.outputs}.")
        return replace(self, residual=extract(self.residual, n_x, n_z, "residual"), linear=linear)

    def __call__(self, x: Array, z: Array) -> Array:
        square = jnp.sum(self.residual(x, z) ** 2)
        return square if self.linear is None else square + jnp.sum(self.linear(x, z))
