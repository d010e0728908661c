"""Projection onto a three-dimensional cone traced by a convex function of one argument.

For a convex `ℓ`, the curve `q(u) = (1, ρ, σ) = (1, ℓ'(u), u ℓ'(u) - ℓ(u))`, `lo <= u <= hi`, and
the upright ray `e = (0, 0, 1)` span a cone `C`, which a bound `σ <= depth` may cut. The functions here
project a point `v` onto `T C` for an invertible `T`, which is how a metric enters.

The nearest point lies in the wedge between `T q(u)` and `T e` for one `u`. That `u` makes the
residual orthogonal to the curve's tangent `T (0, 1, u)`, an equation with several roots. The right
one is on the single arc where both

    along(u) = v · T q(u) > 0      and      beyond(u) = (T⁻¹v) · (-ℓ(u), u, -1) > 0.

Each of the two has one turning point, so their slopes say on which side of any `u` that arc is.
Every decision is thus a sign, and bisection is safe everywhere.

Parts across a ray are cross products with it, and no quotient is used twice: XLA would store that
quotient and everything before it, and split one pass over the cones into a dozen.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrs_kernels import blocks, loops

_MOST_STEPS = 120  # of the search; bisection alone needs about 60
_FUSED_STEPS = 8  # on an accelerator, between two looks at whether all are done

Triple = tuple[Array, ...]
Jet = Callable[[Array], tuple[Array, Array, Array]]


class Curve(NamedTuple):
    jet: Jet  # u -> ℓ(u), ℓ'(u), ℓ''(u)
    lo: Array
    hi: Array
    unit: Array  # a change in u that bends the curve noticeably
    depth: Array | None


class Frame(NamedTuple):
    """`T`, with what each projection would otherwise work out again."""

    columns: tuple[Triple, ...]
    inverse_rows: tuple[Triple, ...]
    volume: Array  # det(T)²


def _dot(a: Triple, b: Triple) -> Array:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def _plus(a: Triple, factor: Array, b: Triple) -> Triple:
    return tuple(p + factor * q for p, q in zip(a, b, strict=True))


def make_frame(matrix: Array, inverse: Array) -> Frame:
    a, b, c = columns = tuple(tuple(matrix[i, j] for i in range(3)) for j in range(3))
    rows = tuple(tuple(inverse[i, j] for j in range(3)) for i in range(3))
    return Frame(columns, rows, _dot(a, blocks.cross(b, c)) ** 2)


def _ray(frame: Frame, slope: Array, height: Array, mass: Array | float = 1.0) -> Triple:
    return tuple(mass * p + slope * q + height * r for p, q, r in zip(*frame.columns, strict=True))


def _coordinates(frame: Frame, v: Triple) -> Triple:
    return tuple(_dot(row, v) for row in frame.inverse_rows)


def _normal(frame: Frame, ray: Triple, u: Array) -> Triple:
    """The ray crossed with the curve's tangent."""
    return blocks.cross(ray, _plus(frame.columns[1], u, frame.columns[2]))


def _newton_step(curve: Curve, frame: Frame, v: Triple, u: Array) -> Array:
    """A step from `u` whose sign is always right, and whose size is Newton's near the answer."""
    value, slope, curvature = curve.jet(u)
    mass, rho, sigma = _coordinates(frame, v)
    _, second, third = frame.columns
    lean, rise = _dot(second, v), _dot(third, v)
    ray = _ray(frame, slope, u * slope - value)
    normal = _normal(frame, ray, u)
    along, beyond = _dot(ray, v), rho * u - mass * value - sigma
    along_slope, beyond_slope = lean + rise * u, rho - mass * slope

    # Here the arc runs through the upright ray, and only one of its two ends holds the answer.
    wraps = (mass <= 0) & (rise >= 0)
    side = lean * _dot(third, third) - rise * _dot(second, third)
    on_arc = (along > 0) & (beyond > 0) & ~(wraps & (side * beyond_slope < 0))
    follow_beyond = (mass > 0) & ((beyond <= 0) | (rise >= 0))

    area, length = _dot(normal, normal), _dot(ray, ray)
    hessian = beyond * frame.volume * (length / area) + along * curvature * (area / length)
    gradient = jnp.where(wraps, side, jnp.where(follow_beyond, beyond_slope, along_slope))
    resistance = jnp.where(wraps, 0.0, jnp.where(follow_beyond, mass * curvature, -rise))
    gradient = jnp.where(on_arc, _dot(normal, blocks.cross(ray, v)), gradient)
    resistance = jnp.where(on_arc, hessian, resistance)
    return gradient / jnp.maximum(resistance, jnp.finfo(u.dtype).tiny)


def midpoint(a: Array, b: Array, unit: Array) -> Array:
    """Arithmetic for near neighbours, geometric across orders of magnitude."""
    left, right = jnp.sqrt(unit + jnp.abs(b)), jnp.sqrt(unit + jnp.abs(a))
    return (a * left + b * right) / (left + right)


def search(curve: Curve, frame: Frame, v: Triple, u: Array) -> Array:
    """The `u` of the nearest wedge, to full precision from any start: Newton in a bracket."""
    tolerance = jnp.finfo(u.dtype).eps ** 0.6

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        u, below, above, last, count = state
        step = _newton_step(curve, frame, v, u)
        below, above = jnp.where(step > 0, u, below), jnp.where(step < 0, u, above)
        newton = jnp.clip(u + step, curve.lo, curve.hi)
        close = tolerance * (curve.unit + jnp.abs(u))
        move = jnp.abs(newton - u)
        done = ~(move > close) | (last == 0)
        trusted = (newton > below) & (newton < above) & (move < 0.7 * last)
        # Until the answer is bracketed, a slow Newton step is stretched, ever further.
        stretched = jnp.clip(u + jnp.sign(step) * 4 * jnp.maximum(last, move), curve.lo, curve.hi)
        bracketed = jnp.isfinite(above - below)
        fallback = jnp.where(bracketed, midpoint(below, above, curve.unit), stretched)
        new = jnp.where(last == 0, u, jnp.where(done | trusted, newton, fallback))
        done |= above - below < close * tolerance**0.5
        return new, below, above, jnp.where(done, 0.0, jnp.abs(new - u)), count + 1

    far = jnp.full_like(u, jnp.inf)
    start: tuple[Array, ...] = (jnp.clip(u, curve.lo, curve.hi), -far, far, far, jnp.asarray(0))

    def going(state: tuple[Array, ...]) -> Array:
        return jnp.any(state[3] > 0) & (state[4] < _MOST_STEPS)

    def several(state: tuple[Array, ...]) -> tuple[Array, ...]:
        return loops.few(_FUSED_STEPS, lambda _, now: advance(now), state)

    def iterate(state: tuple[Array, ...]) -> tuple[Array, ...]:
        return loops.by_platform(state, cpu=advance, accelerator=several)

    with jax.named_scope("search"):
        return loops.while_loop(going, iterate, start)[0]


def track(curve: Curve, frame: Frame, v: Triple, u: Array) -> Array:
    """Follow the answer from that of a nearby point, with one guarded Newton step."""
    radius = curve.unit + 0.5 * jnp.abs(u)
    step = jnp.clip(_newton_step(curve, frame, v, u), -radius, radius)
    return jnp.clip(u + step, curve.lo, curve.hi)


def attach_derivative(curve: Curve, frame: Frame, v: Triple, u: Array) -> Array:
    """The result `u` of `search`, made differentiable in `v` and in the curve."""

    def point(u: Array) -> tuple[Triple, Array]:
        value, slope, _ = curve.jet(u)
        mass, rho, sigma = _coordinates(frame, v)
        return _ray(frame, slope, u * slope - value), rho * u - mass * value - sigma

    ray, beyond = point(u)
    on_arc = (_dot(ray, v) > 0) & (beyond > 0) & (u > curve.lo) & (u < curve.hi)
    pinned = jnp.where(u <= curve.lo, curve.lo, jnp.where(u >= curve.hi, curve.hi, u))

    def equation(t: Array) -> Array:
        ray, _ = point(t)
        turning = _dot(_normal(frame, ray, t), blocks.cross(ray, v)) / _dot(ray, ray)
        return jnp.where(on_arc, turning, pinned - t)

    def divide(linear: Callable[[Array], Array], rhs: Array) -> Array:
        slope = linear(jnp.ones_like(u))
        return rhs / jnp.where(slope < 0, slope, -jnp.inf)

    return jax.lax.custom_root(equation, u, lambda _, guess: guess, divide)


def _wedge(first: Triple, second: Triple, v: Triple) -> tuple[Array, Array, Array]:
    """The non-negative weights on two rays that come nearest to `v`, and their denominator.

    The first weight is rough, and is left at zero when the second is.
    """
    normal, length = blocks.cross(first, second), _dot(second, second)
    area = _dot(normal, normal)
    a, b = _dot(blocks.cross(v, second), normal), _dot(blocks.cross(first, v), normal)
    flat = area <= _dot(first, first) * length * jnp.finfo(area.dtype).eps ** 2
    both = (a > 0) & (b > 0) & ~flat
    only_first = ((b <= 0) | flat) & (_dot(first, v) > 0)
    other = jnp.where(only_first | (_dot(second, v) <= 0), 0.0, _dot(second, v))
    return jnp.where(both, a, 0.0), jnp.where(both, b, other), jnp.where(both, area, length)


class _Face(NamedTuple):
    """The nearest point is `v` if `inside`, and else `a first + b second`."""

    inside: Array
    at_depth: Array
    a: Array
    b: Array
    first: Triple
    second: Triple


def _select(condition: Array, a: tuple, b: tuple) -> Triple:
    return tuple(jnp.where(condition, p, q) for p, q in zip(a, b, strict=True))


def _face(curve: Curve, frame: Frame, v: Triple, u: Array) -> _Face:
    value, slope, _ = curve.jet(u)
    height = u * slope - value
    mass, rho, sigma = _coordinates(frame, v)
    slope_lo, slope_hi = curve.jet(curve.lo)[1], curve.jet(curve.hi)[1]
    inside = (mass > 0) & (rho * u - mass * value <= sigma)
    inside &= (rho > mass * slope_lo) & (rho < mass * slope_hi)
    first, second, at_depth = _ray(frame, slope, height), frame.columns[2], jnp.zeros_like(inside)
    if curve.depth is not None:
        # If the nearest point of the open cone is above the depth, that of the cut cone is at it.
        a, b, _ = _wedge(first, second, v)
        over = (b > 0) & (b > a * (curve.depth - height))
        at_depth = jnp.where(inside, sigma > curve.depth * mass, over)
        # One stored array stands for both flags, and so for all of the work above.
        kind = blocks.once(jnp.where(at_depth, 1.0, jnp.where(inside, -1.0, 0.0)).astype(u.dtype))
        inside, at_depth = kind < 0, kind > 0
        first = _ray(frame, *_select(at_depth, (slope_lo, curve.depth), (slope, height)))
        second = _ray(frame, *_select(at_depth, (slope_hi, curve.depth, 1.0), (0.0, 1.0, 0.0)))
    _, b, denominator = _wedge(first, second, v)
    b /= denominator
    # Fitted to what the second ray leaves, so that the two weights' rounding cancels.
    a = _dot(first, _plus(v, -b, second))
    return _Face(inside, at_depth, jnp.where(a > 0, a, 0.0) / _dot(first, first), b, first, second)


def nearest(curve: Curve, frame: Frame, v: Triple, u: Array) -> Triple:
    """The projection of `v`, given the `u` of its wedge."""
    face = _face(curve, frame, v, u)
    rays = zip(face.first, face.second, strict=True)
    return _select(face.inside, v, tuple(face.a * p + face.b * q for p, q in rays))


def jacobian(curve: Curve, frame: Frame, v: Triple, u: Array) -> tuple[Triple, tuple[Triple, ...]]:
    """The eigenvalues and eigenvectors of the projection's Jacobian in `v`.

    On the boundary they are 1 along the ray, 0 along the normal, and across both 1 on a flat face,
    0 at a corner and something between on the curve.
    """
    inside, at_depth, a, b, first, second = _face(curve, frame, v, u)
    value, _, curvature = curve.jet(u)
    mass, rho, sigma = _coordinates(frame, v)
    on_arc = ~at_depth & (a > 0) & (u > curve.lo) & (u < curve.hi)
    normal = _normal(frame, first, u)
    yielding = _dot(first, v) * curvature * (_dot(normal, normal) / _dot(first, first)) ** 2
    holding = jnp.maximum(rho * u - mass * value - sigma, 0.0) * frame.volume
    curved = yielding / jnp.maximum(yielding + holding, jnp.finfo(u.dtype).tiny)
    across = jnp.where(on_arc, curved, (a > 0) & (b > 0))

    def unit(vector: Triple) -> Triple:
        length = jnp.sqrt(_dot(vector, vector))
        return tuple(p / length for p in vector)

    only_second = (a == 0) & (b > 0)
    along = unit(_select(only_second, second, first))
    other = _select(only_second, first, _select(on_arc, blocks.cross(normal, along), second))
    sideways = _plus(other, -_dot(other, along), along)
    # Two rays that coincide span no plane, and then any direction across them will do.
    flat = _dot(sideways, sideways) <= _dot(other, other) * jnp.finfo(u.dtype).eps ** 1.5
    spare = blocks.cross(along, _select(jnp.abs(along[0]) < 0.7, (1.0, 0.0, 0.0), (0.0, 1.0, 0.0)))
    sideways = unit(_select(flat, spare, sideways))
    values = ((a > 0) | (b > 0)).astype(u.dtype), across, jnp.zeros_like(u)
    vectors = along, sideways, blocks.cross(along, sideways)
    return tuple(jnp.where(inside, 1.0, t) for t in values), vectors
