"""Three-row cones from a scalar loss: exponential, power, perspective and cast perspective."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxrs.conic.cones.group import Spectral
from jaxrs.conic.cones.skewed import Skewed, from_eigenvectors
from jaxrs.conic.scalings import Matrices
from jaxrs.losses import Loss, horizon
from jaxrs.runtime.records import replace
from jaxrs_kernels import blocks, curve, loops

Prepared = tuple[curve.Curve, curve.Frame]


class Curved(Skewed):
    """Cones whose duals are `basis @ cone{(1, ρ, σ) : ℓ*(ρ) <= σ <= depth}`.

    `lo` and `hi` are the loss's arguments at the ends of the curve `σ = ℓ*(ρ)`. With `stacked`,
    the loss's parameters have a leading axis over the cones.
    """

    loss: Loss
    basis: Array
    cobasis: Array  # the inverse of the basis
    lo: Array
    hi: Array
    unit: Array
    depth: Array | None = None
    origin: Array | None = None  # the loss is `ℓ(origin + ·)`
    stacked: bool = eqx.field(static=True, default=False)
    # Row factors whose logarithms are orthogonal to this are free; with none, only equal ones are.
    tie: Array | None = None

    def freedom(self, logs: Array) -> Array:
        if (tie := self.tie) is None:
            return self.mean(logs)
        return logs - tie * (blocks.dot(tie, logs) / blocks.dot(tie, tie))[None]

    def rescaled(self, factors: Array) -> "Curved":
        if self.tie is None:
            return self
        basis, cobasis = (blocks.expand(matrix, 3) for matrix in (self.basis, self.cobasis))
        return replace(self, basis=basis / factors[:, None], cobasis=cobasis * factors[None])

    def surroundings(self, terms: Array) -> Array:
        """The loss's argument may be far below its unit."""
        least = jnp.sum(terms * self._rows(2), axis=0) * self.unit
        return jnp.maximum(terms, self._rows(1) * least[None])

    def holds(self, s: Array, allowed: Array) -> Array:
        """Beyond its ends, the curve that is projected on goes along its tangents."""
        basis = blocks.expand(self.basis, s.ndim + 1)
        t, on_slope, y = blocks.rmatvec(basis, s)
        margins = blocks.rmatvec(jnp.abs(basis), allowed)
        y = jnp.maximum(y, margins[2])
        u = -on_slope / y
        return jnp.all(((u >= self.lo) & (u <= self.hi)) | (y * self.jet(u)[0] <= t + margins[0]))

    def beside(self, y: Array) -> Array:
        """A tiny multiplier on the loss's bound shows only that the bound must be huge.

        `σ` is a difference of two terms. Only a loss that is never negative lets `ρ` be dropped alone.
        """
        size, slope, _ = blocks.rmatvec(jnp.abs(blocks.expand(self.basis, 3)), jnp.abs(y))
        terms = jnp.minimum(slope * self.unit, size * jnp.abs(self.jet(0 * size)[0]))
        own = jnp.abs(y) + self._rows(2) * terms[None]
        return jnp.where(self._rows(0) | self._never_negative(), own, super().beside(y))

    def dropped(self, failing: Array, y: Array) -> Array:
        """`(0, 0, σ)` is in the dual cone if `σ >= 0`, and `(1, 0, σ)` if the loss is not negative too."""
        height = self._rows(2) & (blocks.expand(self.basis, 3)[:, 2] * y > 0)
        kept = height | (self._rows(0) & self._never_negative())
        return self.uniform(failing) & (failing | ~kept)

    def outside(self, v: Array, s: Array, margins: Array) -> Array:
        """By the loss's tangent at the end of its span, which holds at `y = 0` too."""
        basis = blocks.expand(self.basis, 3)
        (t, on_slope, y), margins = (
            blocks.rmatvec(basis, v),
            blocks.rmatvec(jnp.abs(basis), margins),
        )
        w, negative, y = -on_slope, y + margins[2] < 0, jnp.maximum(y, 0.0)
        u = jnp.clip(jnp.where(w == 0, 0.0, w / y), self.lo, self.hi)
        value, slope, _ = self.jet(u)
        leeway = margins[0] + jnp.abs(slope) * margins[1] + jnp.abs(value - u * slope) * margins[2]
        above = ~(y * value + slope * (w - u * y) <= t + leeway)
        blamed = jnp.where((w != 0)[None], self._rows(1), v != 0)
        return (negative[None] & self._rows(2)) | (above[None] & blamed)

    def _never_negative(self) -> Array:
        return jnp.broadcast_to(self.loss.least >= 0, self.unit.shape)[None]

    def _rows(self, coordinate: int) -> Array:
        return blocks.expand(self.basis, 3)[:, coordinate] != 0

    def prepare(self, metric: Matrices) -> Prepared:
        ndim = metric.forward.ndim
        matrix = blocks.inner(metric.backward, blocks.expand(self.basis, ndim))
        inverse = blocks.matmul(blocks.expand(self.cobasis, ndim), blocks.transpose(metric.forward))
        frame = curve.make_frame(blocks.once(matrix), blocks.once(inverse))
        return curve.Curve(self.jet, self.lo, self.hi, self.unit, self.depth), frame

    def jet(self, u: Array) -> tuple[Array, Array, Array]:
        if self.stacked:
            return jax.vmap(lambda loss, t: loss.jet(t))(self.loss, u)
        return self.loss.jet(u if self.origin is None else u + self.origin)

    def under_chord(self, lo: Array, hi: Array, tilted: Array | bool) -> "Curved":
        """The cone of the convex hull of the curve from `lo` to `hi`; or, where it is not to be
        `tilted`, of that arc under the present depth bound.

        The hull is bounded above by the chord `σ = depth + tilt ρ`. It is flat for the loss `ℓ(tilt + ·)`.
        """
        value, slope, _ = self.jet(ends := jnp.stack([lo, hi]))
        height = ends * slope - value
        tilt = (height[1] - height[0]) / blocks.positive_or(slope[1] - slope[0], jnp.inf)
        tilt = jnp.where(tilted, tilt, 0.0)
        assert self.depth is not None
        depth = jnp.where(tilted, jnp.max(height - tilt[None] * slope, axis=0), self.depth)
        shear = blocks.expand(np.outer([0, 0, 1], [0, 1, 0]), lo.ndim + 2) * tilt[None, None]
        eye, basis, cobasis = (
            blocks.expand(matrix, lo.ndim + 2) for matrix in (np.eye(3), self.basis, self.cobasis)
        )
        basis, cobasis = blocks.matmul(basis, eye + shear), blocks.matmul(eye - shear, cobasis)
        return Curved(self.loss, basis, cobasis, lo - tilt, hi - tilt, self.unit, depth, tilt)

    def least(self, coefficients: Array) -> Array:
        """The minimum of each vector's product with `basis @ (1, ρ, σ)`, over the `(ρ, σ)` above."""
        basis = blocks.expand(self.basis, coefficients.ndim + 1)
        constant, on_slope, on_height = blocks.rmatvec(basis, coefficients)
        u = jnp.clip(-on_slope / blocks.positive_or(on_height, jnp.inf), self.lo, self.hi)
        value, slope, _ = self.jet(u)
        least = on_slope * slope + on_height * (u * slope - value)
        if self.depth is not None:
            for end in (self.lo, self.hi):
                least = jnp.minimum(least, on_slope * self.jet(end)[1] + on_height * self.depth)
        return constant + least

    def first_guess(self, rows: Array) -> Array:
        return jnp.zeros_like(rows[0])

    def locate(self, prepared: Prepared, w: Array, guess: Array, exact: Array | bool) -> Array:
        def search(u: Array) -> Array:
            return curve.search(*prepared, tuple(w), u)

        if exact is True:
            return search(guess)
        tracked = curve.track(*prepared, tuple(w), guess)
        if exact is False:
            return tracked
        # A loop of one iteration or none: unlike `cond`, it skips the search under `vmap` too.
        state: tuple[Any, Array] = exact, tracked
        return loops.while_loop(lambda s: s[0], lambda s: (False, search(s[1])), state)[1]

    def attach(self, prepared: Prepared, w: Array, guess: Array) -> Array:
        return curve.attach_derivative(*prepared, tuple(w), guess)

    def multiplier(self, prepared: Prepared, w: Array, guess: Any) -> Array:
        return jnp.stack(curve.nearest(*prepared, tuple(w), guess))

    def spectral(self, prepared: Prepared, w: Array, guess: Any) -> Spectral:
        values, vectors = curve.jacobian(*prepared, tuple(w), guess)
        return from_eigenvectors(jnp.stack(values), jnp.stack([jnp.stack(v) for v in vectors]))


def uncut(
    losses: Loss, basis: ArrayLike, count: int, dtype: DTypeLike, batch_axes: int, tie: Any = None
) -> Curved:
    """Plain perspective cones of stacked losses, in rows given by a signed permutation."""

    def span(loss: Loss) -> list[Array]:
        return [blocks.expand(jnp.asarray(end, dtype), batch_axes) for end in loss.span(dtype)]

    basis = jnp.asarray(basis, dtype)
    lo, hi, unit = jax.vmap(span, axis_size=count)(losses)
    return Curved(losses, basis, blocks.transpose(basis), lo, hi, unit, stacked=True, tie=tie)


class PlainExp(Loss):
    """`exp(w)`, whose perspective is the exponential cone."""

    least = 0.0

    def __call__(self, w: ArrayLike) -> Array:
        return jnp.exp(w)

    def jet(self, u: Array) -> tuple[Array, Array, Array]:
        value = jnp.exp(u)
        return value, value, value

    def span(self, dtype: DTypeLike) -> tuple[Any, Any, Any]:
        limit = float(np.log(horizon(dtype)))
        return -limit, limit, 1.0


class AbsolutePower(Loss):
    """`abs(w)^p` for `p >= 2`, whose perspective is a power cone."""

    p: Array
    least = 0.0

    def __call__(self, w: ArrayLike) -> Array:
        return self.jet(jnp.asarray(w))[0]

    def jet(self, u: Array) -> tuple[Array, Array, Array]:
        size = jnp.maximum(jnp.abs(u), jnp.finfo(u.dtype).eps ** 2)
        power = jnp.exp((self.p - 2) * jnp.log(size))
        return power * u * u, self.p * power * u, self.p * (self.p - 1) * power

    def span(self, dtype: DTypeLike) -> tuple[Any, Any, Any]:
        limit = horizon(dtype) ** (1 / self.p)
        return -limit, limit, 1 / self.p
