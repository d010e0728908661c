"""The vertices: those that the pool starts with, the candidates for it, and their neighbours."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxrs.satisficing.exact import parts, worst_cases
from jaxrs.satisficing.exact.pool import Owners, Point, Pool, Rows, is_used
from jaxrs.satisficing.exact.problem import Problem
from jaxrs.satisficing.exact.worst_cases import Candidates, Worst
from jaxrs.satisficing.lowering.records import Norm
from jaxrs_kernels import blocks

_FAR = 1e100  # stands for an infinite room; a candidate that goes so far is left out


def costs(problem: Problem, moves: Float[Array, "n_z rows"], level: Rows) -> Rows:
    """For any level this is at least the moves' penalty, and at a vertex's own it is that penalty."""
    assert isinstance(problem.penalty, Norm)
    beyond = jnp.where(jnp.abs(moves) > level[None], jnp.abs(moves) - level[None], 0.0)
    return problem.penalty.budget * level + blocks.summed(beyond, 0)


def _same_vertices(pool: Pool, rooms: Float[Array, "2 n_z rows"]) -> tuple[Array, Rows]:
    """The moves and the levels of the pool's vertices in other rooms.

    A coordinate stays, goes to its side, or stops at the level, which is the least room of those that do.
    The derivative tells them apart by comparing with the rooms, so nearly the same vertex would not do.
    """
    directions, at_level = jnp.sign(pool.moves), jnp.abs(pool.moves) == pool.level[None]
    rooms = jnp.where(directions > 0, rooms[0], rooms[1])
    level = jnp.min(jnp.where(at_level & (directions != 0), rooms, jnp.inf), axis=0)
    level = jnp.where(jnp.isinf(level), pool.level, level)
    lengths = jnp.where(at_level, level[None], jnp.where(jnp.isinf(rooms), 0.0, rooms))
    return directions * lengths, level


def first(problem: Problem, theta: Array, earlier: Pool, warm: Array) -> Pool:
    """The earlier pool, moved to this problem's rooms. Or, if not `warm`, the corner for each sample at
    which its loss rises most at first."""
    if not earlier.owner.size:
        return jax.tree.map(jnp.zeros_like, earlier)
    assert isinstance(problem.penalty, Norm)
    rises = problem.loss.jet(problem.at_samples(theta))[1] >= 0
    slopes = (theta[:-1] * problem.move_scale)[:, None] * jnp.where(rises, 1.0, -1.0)[None]
    up, down = problem.finite_rooms
    corner = jnp.where(slopes > 0, up, jnp.where(slopes < 0, -down, 0.0))
    longest, lengths = blocks.fold(jnp.maximum, jnp.abs(corner)), blocks.summed(jnp.abs(corner), 0)
    height = jnp.where(problem.penalty.budget * longest < lengths, longest, 0.0)

    owner = jnp.where(warm, earlier.owner, 0.0)
    owners = Owners(earlier._replace(owner=owner), problem.weights)
    run = jnp.arange(earlier.cost.size) // height.size
    used = jnp.where(warm, is_used(earlier), run == 1) & problem.question.moving & (run > 0)
    kept, kept_level = _same_vertices(earlier, owners.each(problem.rooms))
    moves = jnp.where(used[None], jnp.where(warm, kept, owners.each(corner)), 0.0)
    level = jnp.where(used, jnp.where(warm, kept_level, owners.each(height)), 0.0)
    cost = jnp.where(used | (run == 0), costs(problem, moves, level), -1.0)
    return Pool(moves, cost, level, owner)


def candidates(problem: Problem, theta: Array, k: Array) -> Candidates:
    """Those that take no infinite side; they hold the worst case if `k` is at least `least_k`."""
    signs = jnp.asarray(problem.signs)
    slopes = signs[:, None] * (theta[:-1] * problem.move_scale)[None]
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


def neighbours_curvature(problem: Problem, pool: Pool, u: Array, point: Point) -> Array:
    """The barrier's curvature on `(θ, k)`, over `μ`, from the vertices next to those in the pool.

    Taking coordinate `i` all the way, or back, changes a row by about `room (|slope θ_i| - k)`. A step
    that knows of these walls does not run through them, though they are not rows yet. Turning a move
    round changes a row by `2 level |slope θ_i|`. That wall counts once the pool shows `θ_i` to have
    changed its sign, as a coefficient that ends at zero does.
    """
    g, k = problem.coefficients(u)[:-1] * problem.move_scale, u[-1]

    def of_part(part: parts.Part) -> Float[Array, "3 n_z"]:
        some, kept = part.problem, part.pool(pool)
        slopes, slacks = (part.rows(pool, v) for v in (point.slopes, point.slacks))
        owners, gradients = Owners(kept, some.weights), g[:, None] * slopes[None]
        up, down = some.finite_rooms
        rooms = jnp.where(gradients > 0, owners.each(up), owners.each(down))
        rooms = jnp.maximum(rooms - kept.level[None], 0.0)
        slacks = slacks[None] * point.target_slack
        near = (rooms / (slacks + rooms * jnp.abs(jnp.abs(gradients) - k))) ** 2
        weight = owners.each(some.weights)
        sums = jnp.stack([weight * slopes**2, weight * jnp.abs(slopes), weight]) @ near.T
        level, flipped = kept.level[None], jnp.any(kept.moves * gradients < 0, axis=1)
        flips = (level / (slacks + 2 * level * jnp.abs(gradients))) ** 2
        return sums.at[0].add(flipped * (flips @ (weight * slopes**2)))

    square, cross, plain = parts.summed(of_part, problem)
    border = jnp.append(-cross * jnp.sign(g) * problem.move_scale, 0.0)
    diagonal = jnp.diag(jnp.append(square * problem.move_scale**2, 0.0))
    return jnp.block([[diagonal, border[:, None]], [border[None], jnp.sum(plain)[None, None]]])
