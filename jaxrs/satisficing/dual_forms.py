"""Evaluations as maxima over a dual set, in coordinates with no redundant coefficient."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs.conic.cones.curved import Curved
from jaxrs.conic.cones.group import Group
from jaxrs.conic.cones.layout import Layout
from jaxrs.conic.cones.orthant import Orthant
from jaxrs.conic.cones.specs import Exp, Nonneg, Perspective
from jaxrs.conic.systems.lifts import DenseLift, Lift
from jaxrs.losses import Loss
from jaxrs.satisficing.biaffine import Biaffine
from jaxrs_kernels import curve
from jaxrs_kernels.blocks import positive_or


class DualForm(NamedTuple):
    """`g(x, z) = max φ · (mix @ inner(x, z) + offset)` over features `φ` with `φ · one = 1`.

    An affine function of the dual variable is a vector of coefficients on `φ`. It is non-negative
    on the dual set when that vector is in `cone`, after the `lift` if there is one.
    """

    inner: Biaffine
    mix: Array
    offset: Array
    one: Array
    cone: Group
    lift: Lift | None = None


def simplex(pieces: Biaffine) -> DualForm:
    """A maximum of pieces. The features are the weights on the pieces."""
    q = pieces.outputs
    return DualForm(pieces, jnp.eye(q), jnp.zeros(q), jnp.ones(q), Orthant(jnp.asarray(False)))


def _lid_ends(loss: Loss, depth: Array) -> Array:
    """The arguments on either side of zero at which `u ℓ'(u) - ℓ(u)` reaches the depth."""
    lo, hi, unit = loss._span(depth.dtype)
    outer = jnp.stack([lo, hi]).astype(depth.dtype)
    reaches = loss._height(outer) > depth

    def equation(u: Array) -> Array:
        return jnp.where(reaches, loss._height(u) - depth, u - outer)

    def bisect(_: object, guess: Array) -> Array:
        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = curve.midpoint(*ends, unit)
            over = loss._height(middle) > depth
            return jnp.where(over, ends[0], middle), jnp.where(over, middle, ends[1])

        return jnp.where(reaches, jax.lax.fori_loop(0, 72, halve, (guess, outer))[0], outer)

    def divide(linear: Callable[[Array], Array], rhs: Array) -> Array:
        slope = linear(jnp.ones(2, rhs.dtype))
        return rhs / jnp.where(slope == 0, jnp.inf, slope)

    return jax.lax.custom_root(equation, jnp.zeros(2, depth.dtype), bisect, divide)


def scalar(
    loss: Loss, argument: Biaffine, domain: tuple[Array, Array] | None, spread: Array
) -> DualForm:
    """A scalar loss, whose dual set is `{(ρ, σ) : ℓ*(ρ) <= σ <= depth}`, whitened.

    The depth is that of the domain. With no domain there is no lid, and the loss is exact
    everywhere. `spread` is the argument's typical size at the samples.
    """
    lo, hi = domain or (-spread, spread)
    bent, share = loss._curved(hi - lo)
    first, last, unit = (jnp.asarray(end, lo.dtype) for end in bent._span(lo.dtype))
    depth = None
    if domain:
        # Any larger depth is valid, and this one leaves the dual set an interior.
        depth = jnp.maximum(bent.perspective_depth(lo, hi), bent._height(1e-5 * unit))
        first, last = _lid_ends(bent, depth)

    # Whitening is a change of coordinates that moves no answer, so it needs no derivative.
    u = jnp.linspace(jnp.clip(lo, first, 0), jnp.clip(hi, jnp.minimum(1e-5 * unit, last), last), 24)
    value, slope, _ = bent._jet(u)
    points = jnp.stack([slope, u * slope - value])
    if depth is not None:
        lid = jnp.linspace(bent._jet(first)[1], bent._jet(last)[1], 12)
        points = jnp.concatenate([points, jnp.stack([lid, jnp.full(12, depth)])], axis=1)
    points = jax.lax.stop_gradient(points)
    # Multipliers put little mass where the slope is steep, so those points count for less.
    usual = jax.lax.stop_gradient(jnp.max(jnp.abs(bent._jet(jnp.stack([-spread, spread]))[1])))
    mass = 1 / jnp.hypot(positive_or(usual, 1.0), points[0])
    mass /= jnp.sum(mass)
    mean = points @ mass
    across, up = points - mean[:, None]
    floor = jnp.finfo(lo.dtype).eps * (1e-6 + mean**2)
    width = jnp.sqrt(mass @ across**2 + floor[0])
    shear = mass @ (across * up) / width
    height = jnp.sqrt(mass @ (up - shear * across / width) ** 2 + floor[1])
    # (1, ρ, σ) = colour @ φ
    colour = jnp.array([[1, 0, 0], [mean[0], width, 0], [mean[1], shear, height]])
    whiten = jax.scipy.linalg.solve_triangular(colour, jnp.eye(3), lower=True)

    value, slope, _ = bent._jet(jnp.zeros((), lo.dtype))
    mix = share * colour[1] + (1 - share) * slope * colour[0]
    offset = (1 - share) * value * colour[0] - share * colour[2]
    cone = Curved(bent, whiten, colour, first, last, unit, depth)
    return DualForm(argument, mix[:, None], offset, colour[0], cone)


def lifted(
    inner: Biaffine, mix: Array, offset: Array, one: Array, generators: Array, layout: Layout
) -> DualForm:
    """A dual form whose non-negative functions are `generators @ v` for `v` in the layout."""
    lift = DenseLift(layout.gather(generators.T).T, layout)
    # A non-negative constant may always be left over.
    spare = (jnp.arange(len(generators)) == 0) & jnp.all(one[1:] == 0)
    return DualForm(inner, mix, offset, one, Orthant(~spare[:, None, None]), lift)


def multivariate(loss: Loss, argument: Biaffine, depth: Array | None) -> DualForm:
    """A loss of several arguments, on the features `(1, ρ, σ)`."""
    n = argument.outputs
    eye = jnp.eye(n + 2)
    generators, cones = [-eye[:, 1:-1], eye[:, :1], eye[:, -1:]], [Perspective(loss, n)]
    if depth is not None:
        generators.append(depth * eye[:, :1] - eye[:, -1:])
    layout = Layout([*cones, Nonneg(int(depth is not None))])
    return lifted(argument, eye[:, 1:-1], -eye[-1], eye[0], jnp.hstack(generators), layout)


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
    return lifted(argument, eye[:, :n], -eye[n], 1 - eye[n], jnp.asarray(generators), layout)


def conic(rhs: Biaffine, B: Array, d: Array, layout: Layout) -> DualForm:
    """`min {d·y : By - rhs in cones}` plus the last output of `rhs`, for `B` of full column rank.

    The dual set `{ρ in K* : Bᵀρ = d}` is written on its affine hull, as `ρ = frame @ φ`.
    """
    gram = jax.scipy.linalg.cho_factor(B.T @ B)
    nearest = B @ jax.scipy.linalg.cho_solve(gram, d)
    null = jnp.linalg.qr(jax.lax.stop_gradient(B), mode="complete")[0][:, B.shape[1] :]
    null -= B @ jax.scipy.linalg.cho_solve(gram, B.T @ null)  # zero, but with a derivative
    size = jax.lax.stop_gradient(jnp.linalg.norm(nearest))
    size = positive_or(size, 1.0)
    frame = jnp.concatenate([nearest[None], size * null.T])
    one = jnp.eye(len(frame))[0]
    return lifted(rhs, jnp.column_stack([frame, one]), 0 * one, one, frame / size, layout)
