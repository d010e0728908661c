"""The coefficients of a function that is affine in `x` and affine in `z`."""

import contextlib
import re
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxrs.runtime import checks, memory
from jaxrs.runtime.compiled import executables, stored
from jaxrs.runtime.context import fixed, is_staged, traced_leaves
from jaxrs.runtime.tracing import Traced
from jaxrs_kernels.precision import precise

Function = Callable[[Array, Array], Array]
_SUMS = (
    "A sum of maxima in x and z is a Recourse: give each maximum a variable y with a cost of one in d, "
    "and a row y >= piece for each of its pieces."
)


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


@precise
def _read_off(function: Traced, xs: Array, zs: Array) -> tuple[Array, Array, Array]:
    """The tensor, the function's values at the points, and whether its indices are in range.

    The points are arguments, since `checkify` sees nothing that is evaluated while tracing.
    """

    def coefficients(f: Callable[[Array], Array], n: int) -> Array:
        def along(direction: Any) -> tuple[Array, Array]:
            return jax.jvp(f, (np.zeros(n, xs.dtype),), (direction,))

        value, slopes = jax.vmap(along, out_axes=(None, -1))(jnp.eye(max(n, 1), n, dtype=xs.dtype))
        return jnp.concatenate([slopes[..., :n], value[..., None]], axis=-1)

    n_x, n_z = xs.shape[1], zs.shape[1]
    tensor = coefficients(lambda z: coefficients(lambda x: function(x, z), n_x), n_z)
    faults = []
    # JAX clamps an index that is out of range, and the function is bi-affine all the same.
    if re.search("gather|scatter|dynamic_", str(function.graph.jaxpr)):
        from jax.experimental import checkify  # here, since few functions need it

        errors, _ = checkify.checkify(function, checkify.index_checks)(xs[0], zs[0])
        faults = [jnp.any(v) for v in jax.tree.leaves(errors) if jnp.result_type(v) == np.bool_]
    return tensor, jax.vmap(function)(xs, zs), ~jnp.any(jnp.array(faults, bool))


# It runs once, on a few numbers, so it is not worth optimising.
_read_off_now = jax.jit(_read_off, compiler_options=executables.UNOPTIMISED)
_read_off_traced = stored(_read_off)


@precise
def _fits(tensor: Array, seen: Array, xs: Array, zs: Array) -> checks.Flag:
    xp, tensor, seen, *points = checks.host(tensor, seen, xs, zs)
    xs, zs = (xp.pad(v, ((0, 0), (0, 1)), constant_values=1) for v in points)

    def at_points(tensor: Any, xs: Any, zs: Any) -> Any:
        return xp.sum((xs @ tensor) * zs[None], axis=-1).T

    with np.errstate(invalid="ignore"):
        error = xp.abs(seen - at_points(tensor, xs, zs))
        terms = at_points(xp.abs(tensor), xp.abs(xs), xp.abs(zs))
    return xp.all(error <= np.finfo(tensor.dtype).eps ** 0.45 * terms)


def extract(function: Function, n_x: int, n_z: int, name: str, vector: bool = False) -> Biaffine:
    """Read off the coefficients, and test them at points of many sizes and signs.

    A function that fails raises `ValueError`; one with traced constants gets NaN coefficients. With
    `vector`, one that returns a matrix fails too.
    """
    if isinstance(function, Biaffine):
        return function
    if not callable(function):
        raise ValueError(f"{name} must be a function of (x, z), not {type(function).__name__}.")

    def shaped(x: Array, z: Array) -> Array:
        value = jnp.asarray(function(x, z))
        if vector and value.size > max(value.shape, default=1):
            raise ValueError(
                f"{name} must return a vector, but has the shape {value.shape}. {_SUMS}"
            )
        return value

    sizes = f"a decision with {n_x} entries and a sample with {n_z}"
    try:
        traced = Traced(shaped, (n_x,), (n_z,))
    except (TypeError, IndexError) as error:
        raise ValueError(
            f"{name} must be a JAX function of {sizes}, but failed on them: {error}"
        ) from error
    # The tensor, and the tangents and the copies that reading it off takes.
    count = 4.0 * (traced.outputs + 1) * (n_x + 1) * (n_z + 1) + n_x**2 + n_z**2
    memory.require_numbers(count, f"{name}, with {traced.outputs:,} outputs of {sizes},")
    points = [v.astype(jnp.result_type(float)) for v in _test_points(n_x, n_z)]
    if traced_leaves(traced):
        tensor, seen, in_range = _read_off_traced(traced, *points)
    else:  # under `jit` too, so that a mistake can be raised
        with jax.ensure_compile_time_eval() if is_staged() else contextlib.nullcontext():
            tensor, seen, in_range = _read_off_now(traced, *points)
    in_range = checks.require(
        in_range, f"{name} indexes past the end of an array; it is given {sizes}."
    )
    fits = checks.require(
        _fits(*fixed((tensor, seen)), *points),
        f"{name} must be finite and bi-affine: affine in x for each z, and the reverse. For abs(x) "
        "or a maximum in x alone, add a variable t to the decisions with t >= x and t >= -x, and use "
        f"t; for fees there is portfolio(cost=). For one maximum in x and z use MaxAffine. {_SUMS}",
    )
    xp, sound, tensor = checks.host(fits & in_range, tensor)
    return Biaffine(checks.on_device(xp.where(sound, tensor, np.nan)))
