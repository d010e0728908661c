"""Smooth convex losses, for perspective cones and composite evaluations."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxrs.runtime import checks
from jaxrs.runtime.compiled import stored
from jaxrs.runtime.records import Readable, replace
from jaxrs.runtime.tracing import Traced
from jaxrs_kernels import trees
from jaxrs_kernels.blocks import positive_or
from jaxrs_kernels.precision import precise

__all__ = [
    "Custom",
    "Exponential",
    "Huber",
    "LogExp",
    "LogSumExp",
    "Loss",
    "Quadratic",
    "SquaredHinge",
]

_MOST_POINTS, _STRETCHES = 4096, 2.0 ** np.arange(-8, 3)  # for the depth of a `Custom` loss


def horizon(dtype: DTypeLike) -> float:
    """A slope so steep that no steeper one changes a projection, and whose powers still fit."""
    return 1e24 if jnp.dtype(dtype) == jnp.float64 else 1e6


class Loss(Readable):
    """A smooth convex function `ℓ`. Scalar losses apply to each entry of an array."""

    # Whether `u ℓ'(u) - ℓ(u)` stays bounded as u falls, and as it rises.
    _levels_off: ClassVar[tuple[bool, bool]] = (False, False)
    increasing: ClassVar[bool] = False  # whether it is known never to fall, in any argument
    least: ClassVar[Any] = -np.inf  # any known lower bound

    @abc.abstractmethod
    def __call__(self, w: ArrayLike) -> Array: ...

    def perspective_depth(self, lo: ArrayLike, hi: ArrayLike) -> Array:
        """`sup u ℓ'(u) - ℓ(u)` over `lo <= u <= hi`; the ends may be infinite.

        >>> float(Huber(2.0).perspective_depth(-jnp.inf, jnp.inf))
        2.0
        """
        ends = checks.as_float(lo, "lo"), checks.as_float(hi, "hi")
        first, last, _ = self.span(ends[0].dtype)
        heights = []
        for end, limit, level in zip(ends, (first, last), self.level_ends(), strict=True):
            height = self.height(jnp.where(jnp.isinf(end), limit, end))
            heights.append(jnp.where(jnp.isinf(end) & ~jnp.asarray(level), jnp.inf, height))
        return jnp.maximum(*heights)

    def jet(self, u: Array) -> tuple[Array, Array, Array]:
        """`ℓ`, `ℓ'` and `ℓ''` at each entry."""

        def first(t: Array) -> tuple[Array, Array]:
            return jax.jvp(self, (t,), (jnp.ones_like(t),))

        (value, slope), (_, curvature) = jax.jvp(first, (u,), (jnp.ones_like(u),))
        return value, slope, curvature

    def height(self, u: Array) -> Array:
        value, slope, _ = self.jet(u)
        return u * slope - value

    @abc.abstractmethod
    def span(self, dtype: DTypeLike) -> tuple[Any, Any, Any]:
        """The interval outside which the slope is level or past the horizon, and a unit of u."""

    def spans(self, arguments: Array) -> Array:
        """Whether the loss at all of these is the one that its cone holds, which goes on along its
        tangents outside the span. An infinite argument is left to `has_depth`."""
        first, last, _ = self.span(arguments.dtype)
        arguments = jnp.where(jnp.isinf(arguments), 0.0, arguments)
        inside = jnp.clip(arguments, first, last)
        (value, slope, _), true = self.jet(inside), self.jet(arguments)[0]
        rise = slope * (arguments - inside)
        return jnp.all(true - (value + rise) <= 1e-6 * (jnp.abs(value) + jnp.abs(rise)) + 1e-12)

    def level_ends(self) -> tuple[Any, Any]:
        """Whether the depth stays finite as the argument falls, and as it rises."""
        return self._levels_off

    @property
    def is_lipschitz(self) -> bool:
        """Whether its kind assures that."""
        return all(self._levels_off)

    @property
    def may_be_lipschitz(self) -> bool:
        """Whether its kind allows that, whatever its parameters."""
        return self.is_lipschitz or isinstance(self, Custom)

    def has_depth(self, lo: Array, hi: Array) -> checks.Flag:
        """Whether `perspective_depth(lo, hi)` is finite, short of an overflow."""
        xp, lo, hi = checks.host(lo, hi)
        if xp is np and np.isfinite([lo, hi]).all():
            return np.True_
        xp, lo, hi, (low, high) = checks.host(lo, hi, self.level_ends())
        return xp.all((xp.isfinite(lo) | low) & (xp.isfinite(hi) | high))

    def lipschitz(self) -> Array:
        """The steepest slope of a loss whose depth is finite on the whole line."""
        dtype = jnp.result_type(float)
        return jnp.max(jnp.abs(self.jet(jnp.array(self.span(dtype)[:2], dtype))[1]))

    def end_slopes(self) -> Array:
        """How fast the loss grows as its argument rises for ever, and as it falls for ever.

        It is zero where the loss does not grow, and also where it has no last slope.
        """
        dtype = jnp.result_type(float)
        low, high = self.jet(jnp.array(self.span(dtype)[:2], dtype))[1]
        level = jnp.stack(self.level_ends()[::-1])
        return jnp.where(level, jnp.maximum(jnp.stack([high, -low]), 0.0), 0.0)

    def valid(self) -> checks.Flag:
        return np.True_

    def curved(self, width: Array) -> tuple["Loss", Array | float]:
        """A loss with visible curvature over this width, and the share of that which this one has."""
        return self, 1.0


class Exponential(Loss):
    """`(exp(a w) - 1) / a`, the disutility with risk aversion `a >= 0`; `w` itself at `a = 0`.

    Args:
        a: The risk aversion, in the inverse units of `w`.

    Raises:
        ValueError: If `a` is negative or not finite.
    """

    a: Array
    increasing = True

    def __init__(self, a: ArrayLike = 1.0):
        self.a = checks.as_float(a, "the risk aversion a", 0)
        self.valid()

    def __call__(self, w: ArrayLike) -> Array:
        t = self.a * jnp.asarray(w)
        small = jnp.abs(t) < 1e-4
        series = w * (1 + t / 2 + t * t / 6 + t * t * t / 24)
        return jnp.where(small, series, jnp.expm1(t) / jnp.where(self.a == 0, 1.0, self.a))

    def jet(self, u: Array) -> tuple[Array, Array, Array]:
        t = self.a * u
        slope = jnp.exp(t)
        series = u * (1 + t * (1 / 2 + t * (1 / 6 + t * (1 / 24))))
        direct = (slope - 1) * (1 / jnp.where(self.a == 0, 1.0, self.a))
        return jnp.where(jnp.abs(t) < 1e-3, series, direct), slope, self.a * slope

    def span(self, dtype: DTypeLike) -> tuple[Any, Any, Any]:
        unit = 1 / positive_or(self.a, 1.0)
        limit = float(np.log(horizon(dtype))) * unit
        return -limit, limit, unit

    @property
    def least(self) -> Array:  # type: ignore[override]
        return -1 / self.a

    def level_ends(self) -> tuple[Any, Any]:
        return True, checks.host(self.a)[1] == 0

    def valid(self) -> checks.Flag:
        _, a = checks.host(self.a)
        valid = (a >= 0) & (a < np.inf)
        return checks.require(valid, "The risk aversion a must be finite and at least 0.")

    def curved(self, width: Array) -> tuple[Loss, Array]:
        # Below this the loss is its second-order expansion to eight digits, so it is a blend of
        # the linear loss and one that is still visibly curved.
        least = jax.lax.stop_gradient(jnp.where(jnp.isfinite(width), 1e-3 / width, 1e-6))
        a = jnp.where(self.a > least, self.a, least)
        return eqx.tree_at(lambda loss: loss.a, self, a), self.a / a


class Quadratic(Loss):
    """`w²`."""

    least = 0.0

    def __call__(self, w: ArrayLike) -> Array:
        return jnp.square(jnp.asarray(w))

    def span(self, dtype: DTypeLike) -> tuple[Any, Any, Any]:
        limit = horizon(dtype) ** 0.5
        return -limit, limit, 1.0


class SquaredHinge(Loss):
    """`max(0, w)²`."""

    _levels_off = (True, False)
    least = 0.0
    increasing = True

    def __call__(self, w: ArrayLike) -> Array:
        return jnp.where(jnp.asarray(w) < 0, 0.0, w) ** 2

    def span(self, dtype: DTypeLike) -> tuple[Any, Any, Any]:
        return -1.0, horizon(dtype) ** 0.5, 1.0


class Huber(Loss):
    """`w²/2` for `abs(w) <= delta`, and `delta (abs(w) - delta/2)` beyond.

    Args:
        delta: Where the loss turns linear, in the units of `w`.

    Raises:
        ValueError: If `delta` is not finite and positive.
    """

    delta: Array
    least = 0.0
    _levels_off = (True, True)

    def __init__(self, delta: ArrayLike = 1.0):
        self.delta = checks.as_float(delta, "delta", 0)
        self.valid()

    def __call__(self, w: ArrayLike) -> Array:
        size = jnp.abs(jnp.asarray(w))
        linear = self.delta * (size - 0.5 * self.delta)
        return jnp.where(size <= self.delta, 0.5 * jnp.square(w), linear)

    def span(self, dtype: DTypeLike) -> tuple[Any, Any, Any]:
        return -self.delta, self.delta, self.delta

    def valid(self) -> checks.Flag:
        return checks.require_positive(self.delta, "Huber's delta must be finite and positive.")


class LogExp(Loss):
    """`log(1 + exp(w))`, the logistic loss of the negated margin."""

    _levels_off = (True, True)
    increasing = True
    least = 0.0

    def __call__(self, w: ArrayLike) -> Array:
        return jnp.logaddexp(0.0, w)

    def jet(self, u: Array) -> tuple[Array, Array, Array]:
        size = jnp.where(u > 0, u, -u)
        tail = jnp.exp(-size)
        share = 1 / (1 + tail)
        value = jnp.where(u > 0, u, 0.0) + jnp.log1p(tail)
        return value, jnp.where(u > 0, share, tail * share), tail * share * share

    def span(self, dtype: DTypeLike) -> tuple[Any, Any, Any]:
        limit = -float(np.log(jnp.finfo(dtype).eps))
        return -limit, limit, 1.0


class LogSumExp(Loss):
    """`log Σ exp(w_i)` over the last axis."""

    _levels_off = (True, True)
    increasing = True

    def __call__(self, w: ArrayLike) -> Array:
        return jax.nn.logsumexp(jnp.atleast_1d(w), axis=-1)

    def perspective_depth(self, lo: ArrayLike, hi: ArrayLike) -> Array:
        """Zero: the depth on all of space, and so a valid one on any box."""
        return jnp.zeros(())

    def span(self, dtype: DTypeLike) -> tuple[Any, Any, Any]:
        raise ValueError("LogSumExp takes two or more arguments: give Perspective(loss, n).")


class Custom(Loss):
    """Any smooth convex JAX function `f` of a scalar or of a vector, finite everywhere.

    Arrays that `f` closes over are found when the loss is used, and can be differentiated.

    Attributes:
        f: The function. It returns a scalar, and JAX must be able to differentiate it twice.
    """

    f: Callable[[Array], Array]

    def __check_init__(self) -> None:
        if not callable(self.f):
            raise ValueError(f"Custom needs a function, but was given {type(self.f).__name__}.")

    def __call__(self, w: ArrayLike) -> Array:
        w = checks.as_float(w, "w") if np.isscalar(w) else jnp.asarray(w)
        if not isinstance(self.f, Traced):
            return self.f(w)

        def one(t: Array) -> Array:
            return self.f(t)[0].astype(t.dtype)

        return one(w) if self.f.shapes[0] else jnp.vectorize(one)(w)

    def __repr__(self) -> str:
        return "Custom(<function>)"

    @precise
    def perspective_depth(self, lo: ArrayLike, hi: ArrayLike) -> Array:
        """As for any loss. On a box in several arguments, an upper bound.

        By convexity `s u·∇ℓ(u) <= ℓ(u + s u) - ℓ(u)` for any `s > 0`, and `ℓ` is above its tangent at
        the middle of a grid's cell. That bound is convex in `u`, so it is largest at a corner of the cell.
        """
        lo, hi = jnp.broadcast_arrays(checks.as_float(lo, "lo"), checks.as_float(hi, "hi"))
        if lo.size == 1:
            return super().perspective_depth(lo.reshape(()), hi.reshape(()))
        if 2**lo.size > _MOST_POINTS:
            raise ValueError(
                f"A Custom loss of {lo.size} arguments needs a grid of 2^{lo.size} points for its "
                f"depth, and the limit is {_MOST_POINTS:,}, which is 12 arguments. Use LogSumExp, "
                "MaxAffine or Recourse for more."
            )
        cells = max(int(_MOST_POINTS ** (1 / lo.size) / 2 + 1e-9), 1)
        bounded = jnp.all(jnp.isfinite(hi - lo))
        lo, step = jnp.where(bounded, lo, 0.0), jnp.where(bounded, hi - lo, 0.0) / cells
        corners = (np.array(list(np.ndindex((2,) * lo.size))) - 0.5) * step[None]

        def of_cell(place: Array) -> Array:
            value, slope = jax.value_and_grad(self)(middle := lo + (place + 0.5) * step)

            def bounds(s: Array) -> Array:
                further = jax.vmap(self)((1 + s) * (middle[None] + corners))
                return jnp.max(further - (1 + s) * (value + corners @ slope)) / s

            best = jnp.nanargmin(jax.lax.stop_gradient(jax.vmap(bounds)(stretches)))
            return bounds(stretches[best])

        stretches = jnp.asarray(_STRETCHES, lo.dtype)
        places = jnp.array(list(np.ndindex((cells,) * lo.size)), lo.dtype)
        return jnp.where(bounded, jnp.max(jax.vmap(of_cell)(places)), jnp.inf)

    def jet(self, u: Array) -> tuple[Array, Array, Array]:
        return jnp.vectorize(super().jet)(u)

    def _probe(self, dtype: DTypeLike) -> tuple[Array, Array, Array]:
        """Scan outwards on both sides, for the span's ends, whether each is level, and a unit."""
        limit, eps = horizon(dtype), jnp.finfo(dtype).eps
        radii = jnp.asarray(np.geomspace(1e-9, float(eps) ** -0.5, 256), dtype)
        u = jnp.stack([-radii, radii])
        value, slope, curvature = jax.lax.stop_gradient(self.jet(u))
        height = u * slope - value
        finite = (jnp.abs(slope) + jnp.abs(height) < limit) & jnp.isfinite(curvature)
        usable = jnp.cumprod(finite, 1)
        last = jnp.maximum(jnp.sum(usable, axis=1, keepdims=True) - 1, 0)
        steepest = jnp.take_along_axis(slope, last, 1)
        rounding = 4 * eps * jnp.minimum(jnp.max(jnp.abs(steepest)), 1 + jnp.abs(steepest))
        settled = jnp.abs(slope - steepest) <= rounding
        end = jnp.minimum(jnp.argmax(settled, axis=1, keepdims=True) + 2, last)
        far, before = (jnp.take_along_axis(height, i, 1)[:, 0] for i in (end, end - 1))
        level = jnp.abs(far - before) <= 1e-5 * (1 + jnp.abs(far))
        changes = (usable == 0) | (jnp.abs(curvature - curvature[:, :1]) > 0.5 * curvature[:, :1])
        unit = jnp.clip(jnp.min(jnp.where(changes, radii[None], 1.0)), 1e-3, 1.0)
        return jnp.take_along_axis(u, end, 1)[:, 0], level, unit

    def span(self, dtype: DTypeLike) -> tuple[Any, Any, Any]:
        ends, _, unit = self._probe(dtype)
        return ends[0], ends[1], unit

    def level_ends(self) -> tuple[Any, Any]:
        if not isinstance(self.f, Traced):
            return _level_ends.__wrapped__(self)  # type: ignore[attr-defined]
        with jax.ensure_compile_time_eval():
            return (False, False) if self.f.shapes[0] else _level_ends(self)


@stored
def _level_ends(loss: Custom) -> tuple[Array, Array]:
    level = loss._probe(jnp.result_type(float))[1]
    return level[0], level[1]


@stored
def _seems_convex(loss: Custom, probes: Array) -> Array:
    """Whether the loss lies below its chords, between pairs of points."""
    points = jnp.stack([*probes, probes.mean(axis=0)])
    a, b, middle = jax.vmap(jax.vmap(loss))(points)
    slack = 100 * jnp.finfo(a.dtype).eps * (1 + jnp.abs(a) + jnp.abs(b))
    return middle <= (a + b) / 2 + slack


def bind(loss: Loss, arguments: int) -> Loss:
    """The loss as a pytree of arrays alone, checked against its number of arguments."""
    if not isinstance(loss, Loss):
        raise ValueError("loss must come from jaxrs.losses; wrap a function in losses.Custom.")
    if not isinstance(loss, Custom):
        if (arguments > 1) != isinstance(loss, LogSumExp):
            takes = "one argument" if arguments > 1 else "two or more arguments"
            raise ValueError(f"{type(loss).__name__} takes {takes}, but was given {arguments}.")
        return loss
    if isinstance(loss.f, Traced):
        return loss
    traced = Traced(loss.f, (arguments,) if arguments > 1 else ())
    if traced.outputs != 1:
        raise ValueError(f"The Custom loss must map {arguments} argument(s) to one number.")
    probes = np.random.default_rng(0).normal(size=(2, 32, arguments)).squeeze()
    probes *= np.geomspace(0.05, 3, 32).reshape(1, 32, *[1] * (arguments > 1))
    with jax.ensure_compile_time_eval():
        convex = _seems_convex(Custom(traced), checks.as_float(probes, "probes"))
    checks.require(convex, "The Custom loss must be convex and finite everywhere.")
    return Custom(traced)


_BUILT_IN: Any = (Exponential, Quadratic, SquaredHinge, Huber, LogExp)


class Numbered(Loss):
    """Any built-in scalar loss, chosen by data, so that one executable serves them all."""

    number: Array  # its place in `_BUILT_IN`
    parameter: Array  # one for a loss that has none
    increasing: bool = eqx.field(static=True)  # type: ignore[misc]

    def _chosen(self, function: Callable[[Loss, Array], Any]) -> Any:
        """What `function(loss, whether it is the one)` gives for the loss that has the number."""
        found = None
        for number, kind in enumerate(_BUILT_IN):
            loss, own = object.__new__(kind), self.number == number
            loss.__dict__.update({f.name: self.parameter for f in dataclasses.fields(kind)})
            value = function(loss, own)
            found = value if found is None else trees.where(own, value, found)
        return found

    # Another loss might overflow at these arguments, and spoil a derivative. So it is given zeros.
    def __call__(self, w: ArrayLike) -> Array:
        return self._chosen(lambda loss, own: loss(jnp.where(own, w, 0.0)))

    def jet(self, u: Array) -> tuple[Array, Array, Array]:
        return self._chosen(lambda loss, own: loss.jet(jnp.where(own, u, 0.0)))

    def span(self, dtype: DTypeLike) -> tuple[Any, Any, Any]:
        return self._chosen(lambda loss, _: loss.span(dtype))

    def level_ends(self) -> tuple[Any, Any]:
        return self._chosen(lambda loss, _: loss.level_ends())

    @property
    def least(self) -> Array:  # type: ignore[override]
        return self._chosen(lambda loss, _: loss.least)

    def curved(self, width: Array) -> tuple[Loss, Array]:
        def of_kind(loss: Loss, _: Array) -> tuple[Any, Any]:
            curved, share = loss.curved(width)
            return (jax.tree.leaves(curved) or [self.parameter])[0], share

        parameter, share = self._chosen(of_kind)
        return replace(self, parameter=parameter), share


def numbered(loss: Loss, increasing: bool) -> Loss:
    """A built-in scalar loss as a `Numbered` one, and any other as it is."""
    if type(loss) not in _BUILT_IN:
        return loss
    number: Any = np.array(float(_BUILT_IN.index(type(loss))))
    parameter = (jax.tree.leaves(loss) or [np.ones(())])[0]
    return Numbered(number=number, parameter=parameter, increasing=increasing)
