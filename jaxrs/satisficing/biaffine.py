"""The coefficients of a function that is affine in `x` and affine in `z`."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrs import checks
from jaxrs.satisficing import sets

Function = Callable[[Array, Array], Array]


def with_one(v: Array) -> Array:
    """Append a constant 1 along the last axis."""
    return jnp.concatenate([v, jnp.ones((*v.shape[:-1], 1), v.dtype)], axis=-1)


class Biaffine(eqx.Module):
    """`f(x, z)[i] = (x, 1) · tensor[i] · (z, 1)`."""

    tensor: Array

    def __call__(self, x: Array, z: Array) -> Array:
        return self.at_decision(x) @ with_one(z)

    @property
    def outputs(self) -> int:
        return self.tensor.shape[0]

    def at_decision(self, x: Array) -> Array:
        """Coefficients on `(z, 1)`."""
        return jnp.einsum("mxz,x->mz", self.tensor, with_one(x))

    def at_samples(self, samples: Array) -> Array:
        """Coefficients on `(x, 1)`, with the samples last."""
        return self.tensor @ with_one(samples).T

    def range_at(self, x: Array, support: sets.Set) -> tuple[Array, Array]:
        """The least and greatest value of each output over the support."""
        slopes = self.at_decision(x)
        reach = support._reach(jnp.concatenate([-slopes[:, :-1], slopes[:, :-1]]))
        return slopes[:, -1] - reach[: self.outputs], slopes[:, -1] + reach[self.outputs :]

    def range_over(self, decisions: sets.Set, support: sets.Set) -> tuple[Array, Array]:
        """Bounds on each output over both sets; exact for a simplex and a box."""
        _, n_x, n_z = (size - 1 for size in self.tensor.shape)
        lo, hi = sets.tight_bounds(support, n_z)
        on_simplex = any(isinstance(part, sets.Simplex) for part in decisions._parts())
        sides = None if on_simplex else sets.tight_bounds(decisions, n_x)

        def greatest(tensor: Array) -> Array:
            return sets.box_reach(tensor[..., :-1], lo, hi) + tensor[..., -1]

        def bound(tensor: Array) -> Array:
            if sides is None:
                return jnp.max(greatest(tensor[:, :-1] + tensor[:, -1:]), axis=1)
            ends = -greatest(-tensor[:, :-1]), greatest(tensor[:, :-1])
            corners = jnp.stack([sets.product(end, side[None]) for end in ends for side in sides])
            return jnp.sum(jnp.max(corners, axis=0), axis=1) + greatest(tensor[:, -1])

        return -bound(-self.tensor), bound(self.tensor)


def from_array(tensor: np.ndarray) -> Biaffine:
    return Biaffine(checks.as_float(tensor, "coefficients"))


def extract(function: Function, n_x: int, n_z: int, name: str) -> Biaffine:
    """Read off the coefficients, and test them at points of many sizes and signs.

    A function that fails raises `ValueError`; one with traced constants gets NaN coefficients.
    """
    if isinstance(function, Biaffine):
        return function
    if not callable(function):
        raise ValueError(f"{name} must be a function of (x, z), not {type(function).__name__}.")

    def flat(x: Array, z: Array) -> Array:
        return jnp.asarray(function(x, z), float).ravel()

    def coefficients(f: Callable[[Array], Array], n: int) -> Array:
        value, linear = jax.linearize(f, jnp.zeros(n))
        slopes = jax.vmap(linear, out_axes=-1)(jnp.eye(n)) if n else jnp.zeros((*value.shape, 0))
        return jnp.concatenate([slopes, value[..., None]], axis=-1)

    sizes = np.geomspace(1e-3, 1e6, 10)[:, None]
    xs, zs = (np.random.default_rng(n).normal(size=(10, n + 1))[:, :n] for n in (n_x, n_z))
    xs = np.concatenate([sign * xs * sizes for sign in (1, -1, 1, -1)])
    zs = np.concatenate([sign * np.roll(zs, 1, 0) * sizes for sign in (1, 1, -1, -1)])
    with jax.ensure_compile_time_eval():
        try:
            seen = jax.vmap(flat)(jnp.asarray(xs), jnp.asarray(zs))
        except (TypeError, IndexError) as error:
            raise ValueError(
                f"{name} must be a JAX function of a decision with {n_x} entries and a sample "
                f"with {n_z}, but failed on them: {error}"
            ) from error
        tensor = coefficients(lambda z: coefficients(lambda x: flat(x, z), n_x), n_z)
        points = with_one(jnp.asarray(xs)), with_one(jnp.asarray(zs))
        expected = jnp.einsum("mxz,px,pz->pm", tensor, *points)
        terms = jnp.einsum("mxz,px,pz->pm", jnp.abs(tensor), *map(jnp.abs, points))
        close = jnp.abs(seen - expected) <= jnp.finfo(tensor.dtype).eps ** 0.45 * terms
        fits = checks.require(
            close, f"{name} must be finite and bi-affine: affine in x for each z, and the reverse."
        )
        return Biaffine(jnp.where(fits, tensor, jnp.nan))
