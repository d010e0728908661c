"""Programs with no special structure: dense Cholesky while it fits, conjugate gradients beyond."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxrs.conic import scalings
from jaxrs.conic.cones.layout import Layout
from jaxrs.conic.scalings import Rows, Scalings
from jaxrs.conic.systems.matrices import Dense, Matrix
from jaxrs.conic.systems.system import Solve, System
from jaxrs_kernels import blocks, krylov, lapack

# The most variables for which the n × n normal matrix is formed: 200 MB in float64.
CHOLESKY_LIMIT = 5000
# The most entries in a dense slice of a sparse A while that matrix is formed: 32 MB.
_SLICE_ENTRIES = 4_000_000
# Up to here, products with the inverted factor beat triangular solves and repay the inversion.
_INVERSE_LIMIT = 400


class General(System):
    A: Matrix  # in the layout's grouped rows
    P: Matrix | None
    layout: Layout

    @property
    def fits(self) -> bool:
        return self.A.shape[1] <= CHOLESKY_LIMIT

    @property
    def metric_range(self) -> float:
        # Conjugate gradients pay for every digit of the metric's spread.
        return super().metric_range if self.fits else 30.0

    @property
    def regularisation(self) -> tuple[float, int]:
        # Only a small ε resolves the directions of little curvature, but a stiff program's factors
        # lose most of their digits to it. Refinement wins back about one digit for each solve.
        return (1e-5, 12) if self.fits else (1e-2, 1)

    def matvec(self, x: Array) -> Rows:
        return self.layout.split(self.A @ x)

    def rmatvec(self, rows: Rows, like: Array) -> Array:
        return self.A.T @ self.layout.join(rows)

    def quadratic(self, x: Array) -> Array:
        return jnp.zeros_like(x) if self.P is None else self.P @ x

    def factor(self, roots: Scalings, shift: Array) -> Solve:
        return self._cholesky(roots, shift) if self.fits else self.iterative(roots, shift)

    def _weighted(self, roots: Scalings, x: Array) -> Array:
        rows = tuple(root.gram(v) for root, v in zip(roots, self.matvec(x), strict=True))
        return self.rmatvec(rows, x)

    def normal_matrix(self, roots: Scalings, dtype: jnp.dtype) -> Array:
        m, n = self.A.shape
        if isinstance(self.A, Dense):

            def scale(column: Array) -> Array:
                return self.layout.join(scalings.apply(roots, self.layout.split(column)))

            scaled = jax.vmap(scale)(self.A.values.T)
            return scaled @ scaled.T

        def column(j: Array) -> Array:
            return self._weighted(roots, jax.nn.one_hot(j, n, dtype=dtype))

        width = max(1, min(n, _SLICE_ENTRIES // max(1, m, self.A.by_row.values.size)))
        slices = jnp.arange(-(-n // width) * width).reshape(-1, width)
        return jax.lax.map(jax.vmap(column), slices).reshape(-1, n)[:n]

    def _cholesky(self, roots: Scalings, shift: Array) -> Solve:
        matrix = self.normal_matrix(roots, shift.dtype)
        if self.P is not None:
            matrix += self.P.dense()
        matrix += jnp.diag(shift)
        if shift.size <= _INVERSE_LIMIT:
            root = blocks.inverse_root(matrix)
            return lambda rhs: (root @ rhs) @ root
        lower = blocks.cholesky(matrix)
        return lambda rhs: lapack.cho_solve(lower, rhs)

    def iterative(self, roots: Scalings, shift: Array) -> Solve:
        # Random signs give the diagonal of RᵀR: exactly where R is diagonal, roughly elsewhere.
        def probe(signs: Array) -> Array:
            rows = scalings.apply(scalings.transposed(roots), self.layout.split(signs))
            return self.layout.join(rows) ** 2

        signs = jax.random.rademacher(jax.random.key(0), (8, self.A.shape[0]), shift.dtype)
        diagonal = shift + self.A.map(jnp.square).T @ jnp.mean(jax.vmap(probe)(signs), axis=0)
        if self.P is not None:
            diagonal += self.P.diagonal()

        def operator(x: Array) -> Array:
            return self.quadratic(x) + shift * x + self._weighted(roots, x)

        return lambda rhs: krylov.conjugate_gradients(
            operator, lambda r: r / diagonal, rhs, rtol=1e-3, steps=500
        )
