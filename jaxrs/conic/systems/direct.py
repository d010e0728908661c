"""Sparse programs on a CPU: the metric as the numbers that `kkt` factorises."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxrs.conic.cones.layout import Layout
from jaxrs.conic.cones.specs import SOC
from jaxrs.conic.scalings import Product, Scaling, Scalings, Stretch
from jaxrs.conic.systems import kkt
from jaxrs.conic.systems.general import General
from jaxrs.conic.systems.matrices import Dense, Sparse
from jaxrs.conic.systems.system import Solve
from jaxrs.runtime import foreign
from jaxrs_kernels import blocks, lapack

_SHORT = 4  # a second-order cone of up to this many rows is a dense block
_FORMS = ("diagonal", "dense", "stretch")


def groups_of(layout: Layout) -> tuple[tuple[str, int, int], ...]:
    """The `groups` of a `kkt.Structure`."""

    def form(stack: object, shape: tuple[int, ...]) -> tuple[str, int, int]:
        if len(shape) == 1:
            return "diagonal", 1, shape[0]
        long = isinstance(stack, SOC) and shape[0] > _SHORT
        return "stretch" if long else "dense", shape[0], shape[1]

    return tuple(map(form, layout.stacks, layout.plan.shapes))


def _stretches(root: Scaling) -> list[Stretch]:
    if isinstance(root, Product):
        return _stretches(root.first) + _stretches(root.second)
    assert isinstance(root, Stretch)
    return [root]


def _low_rank(root: Scaling, d: int, cones: int) -> tuple[Array, Float[Array, "3 d cones"], Array]:
    """`c`, vectors `v` and signs with `c² (RᵀR)⁻¹ = I + Σ sign v vᵀ`, for one stretch or two."""
    parts = _stretches(root)
    across = functools.reduce(jnp.multiply, (part.across for part in parts))
    first, second = parts[0].direction, parts[-1].direction
    for _ in range(2):  # twice, since the two may be all but parallel
        second = second - first * jnp.sum(first * second, axis=0)[None]
        length = jnp.linalg.norm(second, axis=0)
        second = second / jnp.where(length > 1e-10, length, jnp.inf)[None]
    axis = jnp.zeros((d, cones), across.dtype).at[0].set(1.0)
    basis = jnp.stack([axis, *(jnp.pad(v, ((1, 0), (0, 0))) for v in (first, second))])
    images = jax.vmap(lambda v: root.inverse.T(v))(basis) * across[None, None]
    gram = jnp.einsum("adc,bdc->cab", images, images) - jnp.einsum("adc,bdc->cab", basis, basis)
    values, vectors = lapack.eigh(gram)
    columns = jnp.einsum("adc,cak,ck->kdc", basis, vectors, jnp.sqrt(jnp.abs(values)))
    return across, columns, jnp.where(values.T < 0, -1.0, 1.0)


def _stamp(*words: Array) -> Array:
    """A 128-bit hash: the sums of two mixes of each word with its place, after SplitMix64."""
    joined = jnp.concatenate(words)
    place = jnp.arange(joined.size, dtype=jnp.uint64) * np.uint64(0x9E3779B97F4A7C15)

    def mixed(v: Array) -> Array:
        v = (v ^ (v >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
        v = (v ^ (v >> 27)) * np.uint64(0x94D049BB133111EB)
        return v ^ (v >> 31)

    once = mixed(joined + place)
    return jnp.stack([jnp.sum(once), jnp.sum(mixed(once))])


class SparseDirect(General):
    @property
    def fits(self) -> bool:
        return True

    def portable(self) -> General:
        return General(self.A, self.P, self.layout)

    def factor(self, roots: Scalings, shift: Array) -> Solve:
        assert isinstance(self.A, Sparse) and not isinstance(self.P, Dense)
        groups, dtype = groups_of(self.layout), shift.dtype
        stored = [matrix.by_row for matrix in (self.A, self.P) if matrix is not None]
        numbers = [jnp.array([1.0, -1.0], dtype), *(entries.values for entries in stored), shift]
        for root, (form, d, cones) in zip(roots, groups, strict=True):
            if form == "stretch":
                numbers += _low_rank(root, d, cones)
            elif form == "dense":
                units = jnp.broadcast_to(blocks.expand(jnp.eye(d, dtype=dtype), 3), (d, d, cones))
                numbers.append(jax.vmap(lambda v, root=root: root(v), out_axes=1)(units))
            else:
                numbers.append(root(jnp.ones(cones, dtype)))
        flat = jnp.concatenate([part.ravel() for part in numbers])
        sides = [side for entries in stored for side in entries[:2]]
        indices = jnp.concatenate(sides).astype(jnp.uint32)
        curvatures = 0 if self.P is None else stored[1].values.size
        coded = [(_FORMS.index(form), d, cones) for form, d, cones in groups]
        sizes = np.append([shift.size, stored[0].values.size, curvatures], coded).astype(np.uint32)
        stamp = _stamp(jax.lax.bitcast_convert_type(flat, jnp.uint64), indices.astype(jnp.uint64))
        return functools.partial(_on_host, sizes, flat, indices, stamp)


def _solve(*vectors: np.ndarray) -> np.ndarray:
    sizes, numbers, indices, stamp, rhs = vectors
    groups = tuple((_FORMS[form], *rest) for form, *rest in sizes[3:].reshape(-1, 3).tolist())
    structure = kkt.Structure._make([*sizes[:3].tolist(), groups])
    return kkt.solve(structure, numbers, indices, stamp.tobytes(), rhs)


_on_host = foreign.on_cpu("jaxrs_sparse_solve", _solve)
