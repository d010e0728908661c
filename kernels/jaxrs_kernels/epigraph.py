"""Projection onto the perspective cone of a smooth convex function of several arguments.

The cone is `{(w, v1, v2) : v2 f(w / v2) <= v1}`. Minimising `‖D s - v‖²` over `v1` first leaves a
smooth convex function of `z = (w, v2)` on `v2 > 0`, which Newton's method follows along a
logarithmic barrier on `v2`. These functions take one cone; batch them with `vmap`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxrs_kernels import lapack, loops
from jaxrs_kernels.blocks import positive_or

_STEP_LENGTHS = tuple(0.5 ** (i * (1 + i / 16)) for i in range(21))  # down to 1e-14


def project(f: Callable[[Array], Array], metric: Array, v: Array) -> Array:
    """The point of `metric @ cone` nearest to `v`; differentiable in `v` and in `f`'s closure."""
    n = v.shape[0] - 2
    eps = jnp.finfo(v.dtype).eps
    size = jax.lax.stop_gradient(jnp.linalg.norm(v))
    size = positive_or(size, 1.0)
    metric = metric / jnp.linalg.norm(metric[:, -1])
    target = v / size
    lift, rest = metric[:, n], jnp.delete(metric, n, axis=1)
    weight = lift @ lift
    tilt, level = lift @ rest / weight, lift @ target / weight
    rest = rest - jnp.outer(lift, tilt)
    gram = rest.T @ rest
    final_barrier = eps**0.75

    def excess(z: Array) -> Array:
        """How far the cone forces `v1` above its free optimum."""
        over = z[n] * f(z[:n] / z[n]) + tilt @ z - level
        return jnp.where(over <= 0, 0.0, over)

    def residual(z: Array) -> Array:
        return rest @ z + (level + excess(z)) * lift - target

    def merit(z: Array, barrier: Array) -> Array:
        return 0.5 * jnp.sum(residual(z) ** 2) - barrier * jnp.log(z[n])

    def newton_solve(z: Array, stiffness: Array, rhs: Array) -> Array:
        # In the basis (dw - u dv2, dv2) the perspective's large curvature has no v2 part. Where
        # `f` is flat, `u` may be huge and would spoil that basis, so only its curved part shears.
        u, over = z[:n] / z[n], excess(z)
        slope, curvature = jax.grad(f)(u), jax.hessian(f)(u)
        values, vectors = lapack.eigh((curvature + curvature.T) / 2)
        # The curvature's rounding grows with `u`, and `1 / v2` would magnify it into a wall.
        noise = (eps**0.75 + 16 * eps * jnp.max(jnp.abs(u))) * jnp.abs(values[-1])
        vectors = jnp.where((values > noise)[None], vectors, 0.0)
        curved, curvature = vectors @ (u @ vectors), (vectors * values[None]) @ vectors.T
        basis = jnp.eye(n + 1, dtype=z.dtype).at[:n, n].set(curved)
        normal = jnp.append(slope, f(u) - slope @ (u - curved)) + tilt @ basis
        hessian = basis.T @ gram @ basis + weight * (over > 0) * jnp.outer(normal, normal)
        hessian = hessian.at[:n, :n].add(weight * over / z[n] * curvature)
        hessian = hessian.at[n, n].add(stiffness)
        root = jax.lax.rsqrt(jnp.abs(jnp.diag(hessian)))
        scaled = hessian * jnp.outer(root, root)
        return basis @ (root * lapack.solve(scaled, root * (basis.T @ rhs)))

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        z, barrier, previous, _, count = state
        gradient = jax.grad(merit)(z, barrier)
        # The last barrier's curvature makes the first step after a cut follow the central path.
        step = -newton_solve(z, previous / z[n] ** 2, gradient)
        decrement = -gradient @ step
        lengths = jnp.asarray(_STEP_LENGTHS, z.dtype) / jnp.maximum(1.0, -step[n] / (0.95 * z[n]))
        now = merit(z, barrier)
        values = jax.vmap(lambda t: merit(z + t * step, barrier))(lengths)
        noise = 16 * eps * (1 + jnp.abs(now))
        accepted = values <= now - 0.1 * lengths * decrement + noise
        z = jnp.where(jnp.any(accepted), z + lengths[jnp.argmax(accepted)] * step, z)
        centred = ~(decrement > 0.1 * barrier) | ~jnp.any(accepted)
        done = (previous <= final_barrier) & (~(decrement > 1e-6 * barrier) | ~jnp.any(accepted))
        lower = jnp.where(centred, jnp.maximum(0.1 * barrier, final_barrier), barrier)
        return z, lower, barrier, done, count + 1

    def follow(_: Callable[[Array], Array], z: Array) -> Array:
        one = jnp.ones((), z.dtype)
        start: tuple[Array, ...] = (z, one, one, jnp.asarray(False), jnp.asarray(0))
        return loops.while_loop(lambda s: ~s[3] & (s[4] < 200), advance, start)[0]

    def optimality(z: Array) -> Array:
        return jax.grad(merit)(z, final_barrier)

    z = jax.lax.stop_gradient(follow(optimality, jnp.zeros(n + 1, v.dtype).at[n].set(1.0)))

    def tangent_solve(linear: Callable[[Array], Array], rhs: Array) -> Array:
        return jax.lax.custom_linear_solve(
            linear, rhs, lambda _, r: newton_solve(z, final_barrier / z[n] ** 2, r), symmetric=True
        )

    found = jax.lax.custom_root(optimality, z, lambda _, guess: guess, tangent_solve)
    return jnp.where(jnp.any(v != 0), size * (residual(found) + target), 0.0)
