"""The vertices: those that the pool starts with, the candidates for it, and their neighbours."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxrs.satisficing.exact import parts, worst_cases
from jaxrs.satisficing.exact.pool import Owners, Point, Pool, Rows, is_used
from jaxrs.satisficing.exact.problem import Problem
from jaxrs.satisficing.exact.worst_cases import Candidates, Worst
from jaxrs.satisficing.penalties import Norm
from jaxrs_kernels import blocks

_FAR = 1e100  # stands for an infinite room; a candidate that goes so far is left out


def costs(problem: Problem, moves: Float[Array, "n_z rows"], level: Rows) -> Rows:
    """For any level this is at least the moves' penalty, and at a vertex's own it is that penalty."""
    assert isinstance(problem.penalty, Norm)
    beyond = jnp.where(jnp.abs(moves) > level[None], jnp.abs(moves) - level[None], 0.0)
    return problem.penalty.budget(len(moves)) * level + blocks.summed(beyond, 0)


def first(problem: Problem, theta: Array, earlier: Pool, warm: Array) -> Pool:
    """The earlier pool, cut to this problem's rooms. Or, if not `warm`, the corner for each sample at
    which its loss rises most at first."""
    if not earlier.owner.size:
        return jax.tree.map(jnp.zeros_like, earlier)
    assert isinstance(problem.penalty, Norm)
    rises = problem.loss.jet(problem.at_samples(theta))[1] >= 0
    slopes = (theta[:-1] * problem.pace)[:, None] * jnp.where(rises, 1.0, -1.0)[None]
    up, down = jnp.where(jnp.isinf(problem.rooms), 0.0, problem.rooms)
    corner = jnp.where(slopes > 0, up, jnp.where(slopes < 0, -down, 0.0))
    longest, lengths = blocks.fold(jnp.maximum, jnp.abs(corner)), blocks.summed(jnp.abs(corner), 0)
    height = jnp.where(problem.penalty.budget(len(corner)) * longest < lengths, longest, 0.0)

    owner = jnp.where(warm, earlier.owner, 0.0)
    owners, run = (
        Owners(earlier._replace(owner=owner), problem.weights),
        jnp.arange(earlier.cost.size) // height.size,
    )
    used = jnp.where(warm, is_used(earlier), run == 1) & problem.question.moving & (run > 0)
    kept = jnp.clip(earlier.moves, -owners.each(problem.rooms[1]), owners.each(problem.rooms[0]))
    moves = jnp.where(used[None], jnp.where(warm, kept, owners.each(corner)), 0.0)
    level = jnp.where(used, jnp.where(warm, earlier.level, owners.each(height)), 0.0)
    return Pool(
        moves, jnp.where(used | (run == 0), costs(problem, moves, level), -1.0), level, owner
    )


def candidates(problem: Problem, theta: Array, k: Array) -> Candidates:
    """Those that take no infinite side; they hold the worst case if `k` is at least `least_k`."""
    signs = jnp.asarray(problem.signs)
    slopes = signs[:, None] * (theta[:-1] * problem.pace)[None]
    rooms = jnp.minimum(worst_cases.rooms_along(slopes, problem.rooms), _FAR)
    arguments = jnp.tile(problem.at_samples(theta), (signs.size, 1))
    found = worst_cases.candidates(
        problem.loss, problem.penalty, arguments, signs, slopes, rooms, k
    )
    return found._replace(loss=jnp.where(found.moves.cost < _FAR**0.5, found.loss, -jnp.inf))


def worst(problem: Problem, theta: Array, k: Array) -> Worst:
    """Each sample's worst candidate."""
    found = parts.each(lambda part: candidates(part.problem, theta, k).worst(k), problem)
    return parts.joined(found, problem)


def unseen(problem: Problem, pool: Pool, u: Array, point: Point) -> Array:
    """The barrier's curvature on `(θ, k)`, over `μ`, from the vertices next to those in the pool.

    Taking coordinate `i` all the way, or back, changes a row by about `room (|slope θ_i| - k)`. A step
    that knows of these walls does not run through them, though they are not rows yet. Turning a move
    round changes a row by `2 level |slope θ_i|`. That wall counts once the pool shows `θ_i` to have
    changed its sign, as a coefficient that ends at zero does.
    """
    g, k = problem.coefficients(u)[:-1] * problem.pace, u[-1]

    def of_part(part: parts.Part) -> Float[Array, "3 n_z"]:
        some, kept = part.problem, part.pool(pool)
        slopes, slacks = (part.rows(pool, v) for v in (point.slopes, point.slacks))
        owners, pulled = Owners(kept, some.weights), g[:, None] * slopes[None]
        up, down = jnp.where(jnp.isinf(some.rooms), 0.0, some.rooms)
        rooms = jnp.where(pulled > 0, owners.each(up), owners.each(down))
        rooms = jnp.maximum(rooms - kept.level[None], 0.0)
        near = (rooms / (slacks[None] * point.level + rooms * jnp.abs(jnp.abs(pulled) - k))) ** 2
        weight = owners.each(some.weights)
        sums = jnp.stack([weight * slopes**2, weight * jnp.abs(slopes), weight]) @ near.T
        level, turned = kept.level[None], jnp.any(kept.moves * pulled < 0, axis=1)
        flips = (level / (slacks[None] * point.level + 2 * level * jnp.abs(pulled))) ** 2
        return sums.at[0].add(turned * (flips @ (weight * slopes**2)))

    square, cross, plain = parts.summed(of_part, problem)
    border = jnp.append(-cross * jnp.sign(g) * problem.pace, 0.0)
    diagonal = jnp.diag(jnp.append(square * problem.pace**2, 0.0))
    return jnp.block([[diagonal, border[:, None]], [border[None], jnp.sum(plain)[None, None]]])
