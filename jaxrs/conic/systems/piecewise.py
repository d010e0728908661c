"""The system of a sum of maxima, whose rows are affine in a few features of each sample.

Part `p` of sample `s` has one variable of its own, `υ[p, s]`, and for each piece `j` the row

    θ[j, p] · features[p, :, s] - υ[p, s],      θ = coefficients @ shared.

So a product costs about what one with the samples does, and a factorisation needs only the features'
weighted second moments.
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxrs.conic import scalings
from jaxrs.conic.scalings import Rows, Scalings
from jaxrs.conic.systems.arrow import Arrow, Variables
from jaxrs.conic.systems.system import Solve
from jaxrs_kernels import blocks

Pieces = Float[Array, "pieces parts samples"]


def on_features(theta: Float[Array, "pieces parts features"], features: Array) -> Pieces:
    if features.shape[1] > blocks.UNROLLED:
        return jnp.einsum("jpf,pfs->jps", theta, features)
    return blocks.dot(jnp.moveaxis(theta, -1, 0)[..., None], features.swapaxes(0, 1)[:, None])


class PiecewiseArrow(Arrow):
    """Its own variables are one row, in which each part's samples follow those of the part before."""

    coefficients: Float[Array, "pieces parts features shared"]
    features: Float[Array, "parts features samples"]

    def _along(self, shared: Array) -> Pieces:
        return on_features(self.coefficients @ shared, self.features)

    def _onto(self, rows: Pieces) -> Array:
        return jnp.tensordot(jnp.einsum("jps,pfs->jpf", rows, self.features), self.coefficients, 3)

    def matvec(self, x: Variables) -> Rows:
        own = x.own.reshape(1, len(self.features), -1)
        return self._along(x.shared) - own, *self.top_rows(x)

    def rmatvec(self, rows: Rows, like: Variables) -> Variables:
        (pieces,), top_rows = self.divide(rows)
        shared, own = self.top_pull(top_rows, like)
        return Variables(shared + self._onto(pieces), own - blocks.summed(pieces, 0).reshape(1, -1))

    def factor(self, roots: Scalings, shift: Variables) -> Solve:
        (pieces, parts, _, _), samples = self.coefficients.shape, self.features.shape[-1]
        sample_roots, top_roots = self.divide(roots)
        ones = jnp.ones((pieces, parts, samples), shift.own.dtype)
        weights, floor = scalings.apply(sample_roots, (ones,))[0] ** 2, shift.own.reshape(parts, -1)
        pivots = blocks.summed(weights, 0) + floor
        shares = weights / pivots[None]

        # With υ eliminated, a pair of pieces has the weight `w_j (δ_jk - share_k)`. A diagonal one is
        # summed from the other pieces' shares, since one less its own would cancel.
        eye = jnp.eye(pieces, dtype=bool)[..., None, None]
        others = blocks.summed(jnp.where(eye, 0.0, shares[:, None]), 0) + (floor / pivots)[None]
        pairs = weights[:, None] * jnp.where(eye, others[:, None], -shares[None])
        scaled = pairs[:, :, :, None] * self.features[None, None]
        moments = jnp.einsum("jkpfs,pgs->jkpfg", scaled, self.features)
        inner = jnp.einsum("jkpfg,kpgv->jpfv", moments, self.coefficients)
        schur = jnp.tensordot(self.coefficients, inner, ((0, 1, 2), (0, 1, 2)))

        means = self.weights.reshape(parts, -1)
        link = -self._onto(shares * means[None])
        finish = self.bordered(schur, link, jnp.sum(means**2 / pivots), top_roots, shift)

        def solve(rhs: Variables) -> Variables:
            own = rhs.own.reshape(parts, -1)
            shared = rhs.shared + self._onto(shares * own[None])
            x, multiplier = finish(shared, jnp.sum(means * own / pivots))
            own = (own - multiplier * means) / pivots + blocks.dot(shares, self._along(x))
            return Variables(x, own.reshape(1, -1))

        return solve
