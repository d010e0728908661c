"""Invertible linear maps that act on each cone of a group: metrics and derivative weights."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxrs_kernels import blocks, lorentz, symmetric


class Scaling(eqx.Module):
    @abc.abstractmethod
    def __call__(self, v: Array) -> Array: ...

    @property
    @abc.abstractmethod
    def inverse(self) -> "Scaling": ...

    @property
    def T(self) -> "Scaling":
        return self

    def gram(self, v: Array) -> Array:
        return self.T(self(v))

    def after(self, first: "Scaling") -> "Scaling":
        """The map that applies `first`, then this one."""
        return Product(self, first)


Scalings = tuple[Scaling, ...]
Rows = tuple[Array, ...]


def apply(scalings: Scalings, rows: Rows) -> Rows:
    return tuple(scaling(v) for scaling, v in zip(scalings, rows, strict=True))


def transposed(scalings: Scalings) -> Scalings:
    return tuple(scaling.T for scaling in scalings)


def inverted(scalings: Scalings) -> Scalings:
    return tuple(scaling.inverse for scaling in scalings)


class Product(Scaling):
    second: Scaling
    first: Scaling

    def __call__(self, v: Array) -> Array:
        return self.second(self.first(v))

    @property
    def inverse(self) -> Scaling:
        return Product(self.first.inverse, self.second.inverse)

    @property
    def T(self) -> Scaling:
        return Product(self.first.T, self.second.T)


class Diagonal(Scaling):
    entries: Array

    def __call__(self, v: Array) -> Array:
        return self.entries * v

    @property
    def inverse(self) -> Scaling:
        return Diagonal(1 / self.entries)

    def after(self, first: Scaling) -> Scaling:
        if isinstance(first, Diagonal):
            return Diagonal(self.entries * first.entries)
        return super().after(first)


class Matrices(Scaling):
    """A small dense matrix for each cone."""

    forward: Array
    backward: Array

    def __call__(self, v: Array) -> Array:
        return blocks.matvec(self.forward, v)

    @property
    def inverse(self) -> Scaling:
        return Matrices(self.backward, self.forward)

    @property
    def T(self) -> Scaling:
        return Matrices(blocks.transpose(self.forward), blocks.transpose(self.backward))

    def after(self, first: Scaling) -> Scaling:
        if isinstance(first, Matrices):
            return Matrices(
                blocks.matmul(self.forward, first.forward),
                blocks.matmul(first.backward, self.backward),
            )
        return super().after(first)


class Stretch(Scaling):
    """Three factors in a second-order cone's frame; see `lorentz.stretch`."""

    direction: Array
    upper: Array
    lower: Array
    across: Array

    def __call__(self, v: Array) -> Array:
        return lorentz.stretch(self.direction, self.upper, self.lower, self.across, v)

    @property
    def inverse(self) -> Scaling:
        return Stretch(self.direction, 1 / self.upper, 1 / self.lower, 1 / self.across)


class Congruence(Scaling):
    """`S -> R S R` for a symmetric `R`."""

    forward: Array
    backward: Array

    def __call__(self, v: Array) -> Array:
        return symmetric.pack(symmetric.congruence(self.forward, symmetric.unpack(v)))

    @property
    def inverse(self) -> Scaling:
        return Congruence(self.backward, self.forward)


class Hadamard(Scaling):
    """A factor for each entry of a symmetric matrix, in an orthonormal basis."""

    vectors: Array
    weights: Array

    def __call__(self, v: Array) -> Array:
        return symmetric.hadamard(self.vectors, self.weights, v)

    @property
    def inverse(self) -> Scaling:
        return Hadamard(self.vectors, jnp.reciprocal(self.weights))
