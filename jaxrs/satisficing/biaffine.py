"""The coefficients of a function that is affine in `x` and affine in `z`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxrs.runtime import checks
from jaxrs.runtime.compiled import stored
from jaxrs.runtime.tracing import Traced
from jaxrs.satisficing import sets

Function = Callable[[Array, Array], Array]


def with_one(v: Array) -> Array:
    """Append a constant 1 along the last axis."""
    return jnp.concatenate([v, jnp.ones((*v.shape[:-1], 1), v.dtype)], axis=-1)


class Biaffine(eqx.Module):
    """`f(x, z)[i] = (x, 1) · tensor[i] · (z, 1)`."""

    tensor: Float[Array, "outputs n_x+1 n_z+1"]

    def __call__(self, x: Array, z: Array) -> Array:
        return self.at_decision(x) @ with_one(z)

    def __repr__(self) -> str:
        return f"<bi-affine, {self.outputs} output{'s' * (self.outputs != 1)}>"

    @property
    def outputs(self) -> int:
        return self.tensor.shape[-3]

    def at_decision(self, x: Array) -> Float[Array, "outputs n_z+1"]:
        """Coefficients on `(z, 1)`."""
        return jnp.einsum("mxz,x->mz", self.tensor, with_one(x))

    def at_samples(self, samples: Array) -> Float[Array, "outputs n_x+1 samples"]:
        """Coefficients on `(x, 1)`."""
        return self.tensor @ with_one(samples).T

    def range_at(self, x: Array, support: sets.Set) -> sets.Bounds:
        """The least and greatest value of each output over the support."""
        slopes = self.at_decision(x)
        reach = support.reach(jnp.concatenate([-slopes[:, :-1], slopes[:, :-1]]))
        return slopes[:, -1] - reach[: self.outputs], slopes[:, -1] + reach[self.outputs :]

    def range_over(self, decisions: sets.Set, support: sets.Set) -> sets.Bounds:
        """Bounds on each output over both sets; exact for a simplex and a box."""
        _, n_x, n_z = (size - 1 for size in self.tensor.shape)
        on_simplex = any(isinstance(part, sets.Simplex) for part in decisions.parts())
        xp, whole, (lo, hi), sides = checks.host(
            self.tensor,
            support.tight_bounds(n_z),
            None if on_simplex else decisions.tight_bounds(n_x),
        )

        def greatest(tensor: Any) -> Any:
            return sets.box_reach(tensor[..., :-1], lo, hi) + tensor[..., -1]

        def bound(tensor: Any) -> Any:
            if sides is None:
                return xp.max(greatest(tensor[:, :-1] + tensor[:, -1:]), axis=1)
            ends = -greatest(-tensor[:, :-1]), greatest(tensor[:, :-1])
            corners = xp.stack([sets.product(end, side[None]) for end in ends for side in sides])
            return xp.sum(xp.max(corners, axis=0), axis=1) + greatest(tensor[:, -1])

        return -bound(-whole), bound(whole)

    def directions(self, decisions: sets.Set) -> Float[Array, " n_z"] | None:
        """For each coordinate of `z`, the way (±1) in which no output falls, at any decision.

        `None` unless concrete data show that every coordinate has one.
        """
        xp, tensor, (lo, hi) = checks.host(self.tensor, decisions.bounds(self.tensor.shape[1] - 1))
        if xp is not np:
            return None
        slopes = np.moveaxis(tensor[..., :-1], 1, -1)  # (outputs, n_z, n_x + 1)
        falls, rises = (
            (sets.box_reach(signed[..., :-1], lo, hi) + signed[..., -1] > 0).any(axis=0)
            for signed in (-slopes, slopes)
        )
        return None if (falls & rises).any() else checks.as_float(1 - 2 * falls, "directions")


def from_array(tensor: np.ndarray) -> Biaffine:
    return Biaffine(checks.as_float(tensor, "coefficients"))


def _test_points(n_x: int, n_z: int) -> tuple[Any, Any]:
    """Decisions and samples of many sizes and signs, in rows."""
    sizes = np.geomspace(1e-3, 1e6, 10)[:, None]
    xs, zs = (np.random.default_rng(n).normal(size=(10, n + 1))[:, :n] for n in (n_x, n_z))
    return (
        np.concatenate([sign * xs * sizes for sign in (1, -1, 1, -1)]),
        np.concatenate([sign * np.roll(zs, 1, 0) * sizes for sign in (1, 1, -1, -1)]),
    )


@stored
def _coefficients(function: Traced, xs: Array, zs: Array) -> tuple[Array, Array, Array]:
    """The tensor, whether it fits the function at the points, and whether indices are in range.

    The points are arguments, since `checkify` sees nothing that is evaluated while tracing.
    """
    from jax.experimental import checkify  # here, since only a user's function needs it

    def coefficients(f: Callable[[Array], Array], like: Array) -> Array:
        value, linear = jax.linearize(f, 0 * like)
        n = like.size
        slopes = jax.vmap(linear, out_axes=-1)(np.eye(n)) if n else np.zeros((*value.shape, 0))
        return jnp.concatenate([slopes, value[..., None]], axis=-1)

    tensor = coefficients(lambda z: coefficients(lambda x: function(x, z), xs[0]), zs[0])
    points = with_one(xs), with_one(zs)
    expected = jnp.einsum("mxz,px,pz->pm", tensor, *points)
    terms = jnp.einsum("mxz,px,pz->pm", jnp.abs(tensor), *map(jnp.abs, points))
    seen = jax.vmap(function)(xs, zs)
    fits = jnp.all(jnp.abs(seen - expected) <= jnp.finfo(tensor.dtype).eps ** 0.45 * terms)
    # JAX clamps an index that is out of range, and the function is bi-affine all the same.
    errors, _ = checkify.checkify(function, checkify.index_checks)(xs[0], zs[0])
    faults = [
        jnp.any(flag) for flag in jax.tree.leaves(errors) if jnp.result_type(flag) == np.bool_
    ]
    in_range = ~jnp.any(jnp.array(faults, bool))
    return jnp.where(fits & in_range, tensor, jnp.nan), fits, in_range


def extract(function: Function, n_x: int, n_z: int, name: str) -> Biaffine:
    """Read off the coefficients, and test them at points of many sizes and signs.

    A function that fails raises `ValueError`; one with traced constants gets NaN coefficients.
    """
    if isinstance(function, Biaffine):
        return function
    if not callable(function):
        raise ValueError(f"{name} must be a function of (x, z), not {type(function).__name__}.")
    sizes = f"a decision with {n_x} entries and a sample with {n_z}"
    try:
        traced = Traced(function, (n_x,), (n_z,))
    except (TypeError, IndexError) as error:
        raise ValueError(
            f"{name} must be a JAX function of {sizes}, but failed on them: {error}"
        ) from error
    with jax.ensure_compile_time_eval():
        tensor, fits, in_range = _coefficients(traced, *_test_points(n_x, n_z))
    checks.require(in_range, f"{name} indexes past the end of an array; it is given {sizes}.")
    checks.require(
        fits,
        f"{name} must be finite and bi-affine: affine in x for each z, and the reverse. For abs(x) "
        "or maximum(x, y), add a variable t to the decisions with t >= x and t >= -x (or t >= y), "
        "and use t. For a maximum of whole pieces use MaxAffine, and for fees portfolio(cost=).",
    )
    return Biaffine(tensor)
