"""Projection onto a three-dimensional cone traced by a convex function of one argument.

For a convex `ℓ`, the curve `q(u) = (1, ρ, σ) = (1, ℓ'(u), u ℓ'(u) - ℓ(u))`, `lo <= u <= hi`, and
the upright ray `e = (0, 0, 1)` span a cone `C`, which a lid `σ <= depth` may cut. The functions here
project a point `v` onto `T C` for an invertible `T`, which is how a metric enters.

The nearest point lies in the wedge between `T q(u)` and `T e` for one `u`. That `u` makes the
residual orthogonal to the curve's tangent `T (0, 1, u)`, an equation with several roots. The right
one is on the single arc where both

    along(u) = v · T q(u) > 0      and      beyond(u) = (T⁻¹v) · (-ℓ(u), u, -1) > 0.

Each of the two has one turning point, so their slopes say on which side of any `u` that arc is.
Every decision is thus a sign, and bisection is safe everywhere.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrs_kernels import blocks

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


def _cross(a: Triple, b: Triple) -> Triple:
    return tuple(a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3))


def make_frame(matrix: Array, inverse: Array) -> Frame:
    a, b, c = columns = tuple(tuple(matrix[i, j] for i in range(3)) for j in range(3))
    rows = tuple(tuple(inverse[i, j] for j in range(3)) for i in range(3))
    return Frame(columns, rows, _dot(a, _cross(b, c)) ** 2)


def _ray(frame: Frame, slope: Array, height: Array) -> Triple:
    first, second, third = frame.columns
    return _plus(_plus(first, slope, second), height, third)


def _across(v: Triple, ray: Triple) -> Triple:
    """`v` less its part along the ray. Doing so to both factors of a product removes its rounding."""
    return _plus(v, -_dot(ray, v) / _dot(ray, ray), ray)


def _tangent(frame: Frame, ray: Triple, u: Array) -> Triple:
    """The curve's tangent, less its part along the ray."""
    return _across(_plus(frame.columns[1], u, frame.columns[2]), ray)


def _newton_step(curve: Curve, frame: Frame, v: Triple, u: Array) -> Array:
    """A step from `u` whose sign is always right, and whose size is Newton's near the answer."""
    value, slope, bend = curve.jet(u)
    mass, rho, sigma = (_dot(row, v) for row in frame.inverse_rows)
    _, second, third = frame.columns
    lean, rise = _dot(second, v), _dot(third, v)
    ray = _ray(frame, slope, u * slope - value)
    tangent = _tangent(frame, ray, u)
    along, beyond = _dot(ray, v), rho * u - mass * value - sigma
    along_slope, beyond_slope = lean + rise * u, rho - mass * slope

    # Here the arc runs through the upright ray, and only one of its two ends holds the answer.
    wraps = (mass <= 0) & (rise >= 0)
    side = lean * _dot(third, third) - rise * _dot(second, third)
    on_arc = (along > 0) & (beyond > 0) & ~(wraps & (side * beyond_slope < 0))
    follow_beyond = (mass > 0) & ((beyond <= 0) | (rise >= 0))

    length = _dot(tangent, tangent)
    push = jnp.where(wraps, side, jnp.where(follow_beyond, beyond_slope, along_slope))
    resist = jnp.where(wraps, 0.0, jnp.where(follow_beyond, mass * bend, -rise))
    push = jnp.where(on_arc, _dot(tangent, _across(v, ray)) * length * _dot(ray, ray), push)
    resist = jnp.where(on_arc, beyond * frame.volume + along * bend * length**2, resist)
    return push / jnp.maximum(resist, jnp.finfo(u.dtype).tiny)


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
        fallback = jnp.where(
            jnp.isfinite(above - below), midpoint(below, above, curve.unit), stretched
        )
        new = jnp.where(last == 0, u, jnp.where(done | trusted, newton, fallback))
        done |= above - below < close * tolerance**0.5
        return new, below, above, jnp.where(done, 0.0, jnp.abs(new - u)), count + 1

    far = jnp.full_like(u, jnp.inf)
    start: tuple[Array, ...] = (jnp.clip(u, curve.lo, curve.hi), -far, far, far, jnp.asarray(0))
    return jax.lax.while_loop(lambda s: jnp.any(s[3] > 0) & (s[4] < 120), advance, start)[0]


def track(curve: Curve, frame: Frame, v: Triple, u: Array) -> Array:
    """Follow the answer from that of a nearby point, with one guarded Newton step."""
    radius = curve.unit + 0.5 * jnp.abs(u)
    step = jnp.clip(_newton_step(curve, frame, v, u), -radius, radius)
    return jnp.clip(u + step, curve.lo, curve.hi)


def attach_derivative(curve: Curve, frame: Frame, v: Triple, u: Array) -> Array:
    """The result `u` of `search`, made differentiable in `v` and in the curve."""

    def point(u: Array) -> tuple[Triple, Array]:
        value, slope, _ = curve.jet(u)
        mass, rho, sigma = (_dot(row, v) for row in frame.inverse_rows)
        return _ray(frame, slope, u * slope - value), rho * u - mass * value - sigma

    ray, beyond = point(u)
    on_arc = (_dot(ray, v) > 0) & (beyond > 0) & (u > curve.lo) & (u < curve.hi)
    pinned = jnp.where(u <= curve.lo, curve.lo, jnp.where(u >= curve.hi, curve.hi, u))

    def equation(t: Array) -> Array:
        ray, _ = point(t)
        return jnp.where(on_arc, _dot(_tangent(frame, ray, t), _across(v, ray)), pinned - t)

    def divide(linear: Callable[[Array], Array], rhs: Array) -> Array:
        slope = linear(jnp.ones_like(u))
        return rhs / jnp.where(slope < 0, slope, -jnp.inf)

    return jax.lax.custom_root(equation, u, lambda _, guess: guess, divide)


def _wedge(first: Triple, second: Triple, v: Triple) -> tuple[Array, Array]:
    """The non-negative weights on two rays that come nearest to `v`."""
    inverse_length = 1 / _dot(first, first)
    overlap, alone = _dot(first, second) * inverse_length, _dot(first, v) * inverse_length
    across = _plus(second, -overlap, first)
    width, length = _dot(across, across), _dot(second, second)
    flat = width <= length * jnp.finfo(width.dtype).eps ** 2
    b = jnp.where(flat, 0.0, _dot(across, _plus(v, -alone, first)) / jnp.where(flat, 1.0, width))
    a = alone - b * overlap
    other = _dot(second, v) / length
    both, only_first = (a > 0) & (b > 0), (b <= 0) & (alone > 0)
    return (
        jnp.where(both, a, jnp.where(only_first, alone, 0.0)),
        jnp.where(both, b, jnp.where(only_first | (other <= 0), 0.0, other)),
    )


class _Face(NamedTuple):
    """The nearest point is `v` if `inside`, and else `a first + b second`."""

    inside: Array
    on_lid: Array
    a: Array
    b: Array
    first: Triple
    second: Triple


def _select(condition: Array, a: tuple, b: tuple) -> Triple:
    return tuple(jnp.where(condition, p, q) for p, q in zip(a, b, strict=True))


def _face(curve: Curve, frame: Frame, v: Triple, u: Array) -> _Face:
    value, slope, _ = curve.jet(u)
    height = u * slope - value
    mass, rho, sigma = (_dot(row, v) for row in frame.inverse_rows)
    slope_lo, slope_hi = curve.jet(curve.lo)[1], curve.jet(curve.hi)[1]
    inside = (mass > 0) & (rho * u - mass * value <= sigma)
    inside &= (rho > mass * slope_lo) & (rho < mass * slope_hi)
    ray, upright = _ray(frame, slope, height), frame.columns[2]
    a, b = _wedge(ray, upright, v)
    if curve.depth is None:
        return _Face(inside, jnp.zeros_like(inside), a, b, ray, upright)

    # If the nearest point of the open cone is above the lid, that of the cut cone is on the lid.
    above = jnp.where(
        inside, sigma > curve.depth * mass, (b > 0) & (b > a * (curve.depth - height))
    )
    left, right = _ray(frame, slope_lo, curve.depth), _ray(frame, slope_hi, curve.depth)
    on_lid, tiny = _wedge(left, right, v), jnp.finfo(u.dtype).tiny
    # Signs carry the two flags, so that two stored arrays stand for all of the work above.
    a = blocks.once(jnp.where(above, on_lid[0], jnp.where(inside, -1.0, a)))
    b = blocks.once(jnp.where(above, -tiny - on_lid[1], b))
    above = b < 0
    rays = _select(above, left, ray), _select(above, right, upright)
    return _Face(a < 0, above, a, jnp.where(above, -tiny - b, b), *rays)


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
    inside, on_lid, a, b, first, second = _face(curve, frame, v, u)
    value, _, bend = curve.jet(u)
    mass, rho, sigma = (_dot(row, v) for row in frame.inverse_rows)
    on_arc = ~on_lid & (a > 0) & (u > curve.lo) & (u < curve.hi)
    tangent = _tangent(frame, first, u)
    yielding = _dot(first, v) * bend * _dot(tangent, tangent) ** 2
    holding = jnp.maximum(rho * u - mass * value - sigma, 0.0) * frame.volume
    curved = yielding / jnp.maximum(yielding + holding, jnp.finfo(u.dtype).tiny)
    across = jnp.where(on_arc, curved, (a > 0) & (b > 0))

    def unit(vector: Triple) -> Triple:
        length = jnp.sqrt(_dot(vector, vector))
        return tuple(p / length for p in vector)

    only_second = (a == 0) & (b > 0)
    along = unit(_select(only_second, second, first))
    other = _select(only_second, first, _select(on_arc, tangent, second))
    sideways = _plus(other, -_dot(other, along), along)
    # Two rays that coincide span no plane, and then any direction across them will do.
    flat = _dot(sideways, sideways) <= _dot(other, other) * jnp.finfo(u.dtype).eps ** 1.5
    spare = _cross(along, _select(jnp.abs(along[0]) < 0.7, (1.0, 0.0, 0.0), (0.0, 1.0, 0.0)))
    sideways = unit(_select(flat, spare, sideways))
    values = ((a > 0) | (b > 0)).astype(u.dtype), across, jnp.zeros_like(u)
    return tuple(jnp.where(inside, 1.0, t) for t in values), (
        along,
        sideways,
        _cross(along, sideways),
    )
