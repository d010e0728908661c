"""Evaluations as maxima over a dual set, in coordinates with no redundant coefficient.

A scalar loss `ℓ`, cast with depth `P` as in the paper, is the largest `ρ w - σ` over

    D = {(ρ, σ) : ℓ*(ρ) <= σ <= P},

whose lower edge is the curve `(ℓ'(u), u ℓ'(u) - ℓ(u))` and whose flat top is the depth bound. A
recourse cost is the largest `ρ·rhs` over `{ρ in K* : Bᵀρ = d}`. Either set is written in *features*
`φ`, coordinates on its affine hull with a constant among them. An affine function on `D` is then a
vector of coefficients, and those that are non-negative on `D` form a cone. Where that cone is the
linear image of simpler ones, a *lift* holds the map.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxrs.conic.cones.curved import Curved
from jaxrs.conic.cones.group import Group
from jaxrs.conic.cones.layout import Layout
from jaxrs.conic.cones.orthant import Orthant
from jaxrs.conic.cones.specs import Exp, Nonneg, Perspective
from jaxrs.conic.systems.lifts import DenseLift, Lift
from jaxrs.losses import Loss
from jaxrs.satisficing.biaffine import Biaffine
from jaxrs.satisficing.rules.dear_slacks import Dear
from jaxrs_kernels import blocks, curve, lapack, loops
from jaxrs_kernels.blocks import positive_or

_HALVINGS = 72  # enough to go from the horizon to rounding
_LEAST_ARC = 1e-5  # in the loss's unit, on each side of zero, so that the dual set has an interior
# The points along the curve and along the depth bound whose moments whiten the dual set.
_ON_CURVE, _AT_DEPTH = 24, 12
_DISTANCES = 2.0 ** np.arange(-4, 5)  # of the points that bound a slope, in the domain's size
_LEAST_SQUARE = 1e-6  # stands for the squared mean where that is zero, in the floor of a variance


class DualForm(NamedTuple):
    """`g(x, z) = max φ · (mix @ inner(x, z) + offset)` over features `φ` with `φ · one = 1`.

    An affine function of the dual variable is a vector of coefficients on `φ`. It is non-negative
    on the dual set when that vector is in `cone`, after the `lift` if there is one.
    """

    inner: Biaffine
    mix: Float[Array, "q outputs"]
    offset: Float[Array, " q"]
    one: Float[Array, " q"]
    cone: Group
    lift: Lift | None = None
    # With a lift, bounds on the multiplier of each row of its head; the first q are the features.
    box: tuple[Array, Array] | None = None
    # For the tight rule: the arguments that bound the parts of a scalar loss's dual set, and
    # whether the loss is cast. Each part is the convex hull of its arc of the curve.
    arcs: tuple[Float[Array, " parts+1"], Array | bool] | None = None
    dear: Dear | None = None

    @property
    def parts(self) -> int:
        return 1 if self.arcs is None else self.arcs[0].size - 1

    def on_rows(self, part: np.ndarray) -> "DualForm":
        """With a cone for rows that each belong to one part of the dual set."""
        if self.arcs is None or not isinstance(self.cone, Curved):
            return self
        (ends, cast), index = self.arcs, part[:, None] if self.parts > 1 else 0
        return self._replace(cone=self.cone.under_chord(ends[index], ends[index + 1], cast))

    def least(
        self, coefficients: Float[Array, "height rows samples"]
    ) -> Float[Array, "rows samples"]:
        """A lower bound on each affine function over the dual set; with no lift, the minimum."""
        if self.box is not None:
            lo, hi = (side[:, None, None] for side in self.box)
            return jnp.sum(jnp.minimum(lo * coefficients, hi * coefficients), axis=0)
        if isinstance(self.cone, Curved):
            return self.cone.least(coefficients)
        return blocks.fold(jnp.minimum, coefficients)


def simplex(pieces: Biaffine) -> DualForm:
    """A maximum of pieces. The features are the weights on the pieces."""
    q = pieces.outputs
    return DualForm(pieces, jnp.eye(q), jnp.zeros(q), jnp.ones(q), Orthant(jnp.asarray(False)))


def _root(
    rising: Callable[[Array], Array], inner: Array, outer: Array, reaches: Array, unit: Array
) -> Array:
    """Where `rising` turns positive on the way from `inner` to `outer`, or else `outer`."""

    def equation(u: Array) -> Array:
        return jnp.where(reaches, rising(u), u - outer)

    def bisect(_: object, guess: Array) -> Array:
        def halve(_: Array, ends: Array) -> Array:
            middle = curve.midpoint(ends[0], ends[1], unit)
            over = rising(middle) > 0
            return jnp.where(jnp.stack([over, ~over]), ends, middle[None])

        ends = loops.fori_loop(0, _HALVINGS, halve, jnp.stack([guess, outer]))
        return jnp.where(reaches, ends[0], outer)

    def divide(linear: Callable[[Array], Array], rhs: Array) -> Array:
        slope = linear(jnp.ones_like(rhs))
        return rhs / jnp.where(slope == 0, jnp.inf, slope)

    return jax.lax.custom_root(equation, jax.lax.stop_gradient(inner), bisect, divide)


def _cut(loss: Loss, first: Array, last: Array, unit: Array) -> Array:
    """Where the slope is zero, or halfway between its extremes if it keeps one sign."""
    low, high = loss.jet(jnp.stack([first, last]))[1]
    level = jnp.where((low < 0) & (high > 0), 0.0, (low + high) / 2)
    return _root(lambda u: loss.jet(u)[1] - level, first, last, jnp.asarray(True), unit)


def scalar(
    loss: Loss,
    argument: Biaffine,
    domain: tuple[Array, Array] | None,
    spread: Array,
    cast: Array | bool = True,
    tight: bool = False,
) -> DualForm:
    """A scalar loss, whose dual set is `{(ρ, σ) : ℓ*(ρ) <= σ <= depth}`, whitened.

    The depth is that of the domain. With no domain there is no such bound, and where `cast` is false
    it is never active; the loss is then exact everywhere. `spread` is the argument's typical size
    at the samples. For the `tight` rule the set shrinks to the hull of the domain's own arc, cut
    into a falling and a rising part unless the loss is known to increase.
    """
    lo, hi = -spread, spread
    if domain:
        lo, hi = jnp.where(cast, domain[0], lo), jnp.where(cast, domain[1], hi)
    curved, share = loss.curved(hi - lo)
    first, last, unit = (jnp.asarray(end, lo.dtype) for end in curved.span(lo.dtype))
    depth = None
    if domain:
        # Any larger depth is valid, and this one leaves the dual set an interior.
        outer = jnp.stack([first, last])
        depth = jnp.maximum(curved.perspective_depth(lo, hi), curved.height(_LEAST_ARC * unit))
        heights = curved.height(outer)
        beyond = jax.lax.stop_gradient(2 * jnp.max(jnp.abs(heights)) + jnp.abs(depth))
        depth = jnp.where(cast, depth, beyond)
        if tight:
            least = _LEAST_ARC * unit
            ends = jnp.stack([jnp.minimum(lo, -least), jnp.maximum(hi, least)])
            first, last = jnp.where(cast, jnp.clip(ends, first, last), outer)
        else:
            first, last = _root(
                lambda u: curved.height(u) - depth, 0 * outer, outer, heights > depth, unit
            )

    # Whitening is a change of coordinates that moves no answer, so it needs no derivative.
    u = jnp.linspace(
        jnp.clip(lo, first, 0), jnp.clip(hi, jnp.minimum(_LEAST_ARC * unit, last), last), _ON_CURVE
    )
    value, slope, _ = curved.jet(u)
    points = jnp.stack([slope, u * slope - value])
    counted = jnp.ones(_ON_CURVE)
    if depth is not None and not tight:
        counted = jnp.where((jnp.arange(_ON_CURVE + _AT_DEPTH) < _ON_CURVE) | cast, 1.0, 0.0)
        top = jnp.linspace(curved.jet(first)[1], curved.jet(last)[1], _AT_DEPTH)
        points = jnp.concatenate([points, jnp.stack([top, jnp.full(_AT_DEPTH, depth)])], axis=1)
    points = jax.lax.stop_gradient(points)
    # Multipliers put little mass where the slope is steep, so those points count for less.
    usual = jax.lax.stop_gradient(jnp.max(jnp.abs(curved.jet(jnp.stack([-spread, spread]))[1])))
    mass = counted / jnp.hypot(positive_or(usual, 1.0), points[0])
    mass /= jnp.sum(mass)
    mean = points @ mass
    across, up = points - mean[:, None]
    floor = jnp.finfo(lo.dtype).eps * (_LEAST_SQUARE + mean**2)
    width = jnp.sqrt(mass @ across**2 + floor[0])
    shear = mass @ (across * up) / width
    height = jnp.sqrt(mass @ (up - shear * across / width) ** 2 + floor[1])
    # (1, ρ, σ) = colour @ φ
    colour = jnp.array([[1, 0, 0], [mean[0], width, 0], [mean[1], shear, height]])
    whiten = lapack.lower_inverse(colour)

    value, slope, _ = curved.jet(jnp.zeros((), lo.dtype))
    mix = share * colour[1] + (1 - share) * slope * colour[0]
    offset = (1 - share) * value * colour[0] - share * colour[2]
    cone = Curved(curved, whiten, colour, first, last, unit, depth)
    cuts = [_cut(curved, first, last, unit)] if tight and not loss.increasing else []
    arcs = (jnp.stack([first, *cuts, last]), cast) if tight else None
    return DualForm(argument, mix[:, None], offset, colour[0], cone, arcs=arcs)


def lifted(
    inner: Biaffine,
    mix: Array,
    offset: Array,
    one: Array,
    generators: Float[Array, "height rows"],
    layout: Layout,
    bounds: Float[Array, " height"],
) -> DualForm:
    """A dual form whose non-negative functions are `generators @ v` for `v` in the layout.

    `bounds` bounds the size of each multiplier of those equations.
    """
    lift = DenseLift(layout.gather(generators.T).T, layout)
    # A non-negative constant may always be left over.
    spare = (jnp.arange(len(generators)) == 0) & jnp.all(one[1:] == 0)
    box = jax.lax.stop_gradient((jnp.where(spare, 1.0, -bounds), bounds))
    return DualForm(inner, mix, offset, one, Orthant(~spare[:, None, None]), lift, box)


def multivariate(
    loss: Loss, argument: Biaffine, domain: tuple[Array, Array], cast: bool, moving: Array
) -> DualForm:
    """A loss of several arguments, on the features `(1, ρ, σ)`.

    On the dual set `-ℓ(0) <= σ <= depth`, and `ρ·w <= ℓ(w) + depth` for any `w`.
    """
    n, depth = argument.outputs, loss.perspective_depth(*domain)
    lengths = jnp.outer(_DISTANCES, jnp.max(jnp.abs(jnp.stack(domain)), axis=0))
    along = lengths[..., None] * np.eye(n)[None]
    along = jnp.stack([along, -along])
    slopes = (jnp.vectorize(loss, signature="(n)->()")(along) + depth) / lengths[None]
    most = jnp.maximum(jnp.abs(depth), jnp.abs(loss(jnp.zeros(n))))
    bounds = jnp.hstack([1.0, jnp.max(jnp.nanmin(slopes, axis=1), axis=0), most])
    eye = jnp.eye(n + 2)
    generators, cones = [-eye[:, 1:-1], eye[:, :1], eye[:, -1:]], [Perspective(loss, n)]
    if cast:
        generators.append(jnp.where(moving, depth * eye[:, :1] - eye[:, -1:], 0.0))
    layout = Layout([*cones, Nonneg(int(cast))])
    return lifted(argument, eye[:, 1:-1], -eye[-1], eye[0], jnp.hstack(generators), layout, bounds)


def log_sum_exp(argument: Biaffine) -> DualForm:
    """On the features `(ρ, σ)` with `Σρ = 1`, through one exponential cone for each argument."""
    n = argument.outputs
    generators = np.zeros((2 * n, 3 * n + 1))
    for i in range(n):
        generators[i, 3 * i : 3 * i + 2] = -1
        generators[:n, 3 * i + 2] = 1
        generators[n + i, 3 * i + 1] = 1
    # The cones share their middle entry, which is the coefficient of σ.
    generators[n + 1 :, 1] = generators[n, -1] = -1
    eye, layout = jnp.eye(n + 1), Layout([Exp()] * n + [Nonneg(1)])
    bounds = jnp.where(jnp.arange(2 * n) < n, 1.0, 1 + np.log(n))  # ρ, then parts of its entropy
    mix, offset, one = eye[:, :n], -eye[n], 1 - eye[n]
    return lifted(argument, mix, offset, one, jnp.asarray(generators), layout, bounds)


def conic(
    rhs: Biaffine, B: Array, d: Array, layout: Layout, prices: Array, idle: Array | bool = False
) -> DualForm:
    """`min {d·y : By - rhs in cones}` plus the last output of `rhs`, for `B` of full column rank.

    The dual set `{ρ in K* : Bᵀρ = d}` is written on its affine hull, as `ρ = frame @ φ`.
    `prices` bounds each `abs(ρ)`. The rows marked `idle` become equalities.
    """
    null = lapack.complete_q(jax.lax.stop_gradient(B))[:, B.shape[1] :]
    parts = B @ lapack.solve_positive(B.T @ B, jnp.column_stack([d, B.T @ null]))
    nearest, null = parts[:, 0], null - parts[:, 1:]  # that is zero, but with a derivative
    size = jax.lax.stop_gradient(jnp.linalg.norm(nearest))
    size = positive_or(size, 1.0)
    frame = jnp.concatenate([nearest[None], size * null.T])
    one = jnp.eye(len(frame))[0]
    bounds = jnp.append(1.0, prices @ jnp.abs(null) / size)
    generators = jnp.where(jnp.broadcast_to(idle, frame.shape), 0.0, frame / size)
    return lifted(rhs, jnp.column_stack([frame, one]), 0 * one, one, generators, layout, bounds)
