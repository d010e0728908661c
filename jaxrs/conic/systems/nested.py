"""The nested arrow: each sample's block is itself an arrow of small pieces.

Every row here is a vector of `q` coefficients in one cone, and so is every rule. A sample has `n`
pieces, each with `L` rules and `r` rows that see the shared variables only through `p` links, and
`C` rows that tie its pieces together. Cost is linear in the samples and in the pieces.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxrs.conic import scalings
from jaxrs.conic.scalings import Rows, Scaling, Scalings
from jaxrs.conic.systems.arrow import Arrow, Variables, along_shared, onto_shared, regularised
from jaxrs.conic.systems.lifts import Lift
from jaxrs.conic.systems.system import Solve
from jaxrs_kernels import blocks, trees


def _as_matrices(scaling: Scaling, shape: tuple[int, ...], dtype: jnp.dtype) -> Array:
    if isinstance(scaling, scalings.Matrices):
        return scaling.forward
    return jnp.eye(shape[0], dtype=dtype)[..., None, None] * scaling(jnp.ones(shape, dtype))[None]


def stack(pieces: Array, ties: Array, height: int) -> Array:
    """Rows `(r, q, n, samples)` and `(C, q, samples)` as one group, padded to the height."""
    rows = jnp.concatenate([*pieces, blocks.transpose(ties)], axis=1)
    return jnp.pad(rows, ((0, height - len(rows)), (0, 0), (0, 0))) if height > len(rows) else rows


class NestedArrow(Arrow):
    """Rules have shape `(L, q, n, samples)`, and the first row group `(q, r n + C, samples)`."""

    piece_rules: Array  # (r, L, n)
    piece_links: Array  # (r, q, p)
    links: Array  # (p, n, shared)
    tie_rules: Array  # (C, L, n, samples)
    tie_own: Array  # (C, q)
    tie_shared: Array  # (C, q, shared, samples)
    lift: Lift | None

    @property
    def metric_range(self) -> float:
        from jaxrs.conic.admm import K
        return K("NRANGE", 1e5 if self.lift is None else 1e3)

    def _unstack(self, rows: Array) -> tuple[Array, Array]:
        """The inverse of `stack`; any axes between the first and the last two go along."""
        r, _, n = self.piece_rules.shape
        rows = rows[: self.tie_own.shape[1]]
        pieces = rows[..., : r * n, :].reshape(*rows.shape[:-2], r, n, rows.shape[-1])
        return jnp.moveaxis(pieces, -3, 0), jnp.moveaxis(rows[..., r * n :, :], -2, 0)

    def _forward(self, x: Variables) -> Array:
        assert x.rules is not None
        linked = jnp.tensordot(self.piece_links, self.links @ x.shared, 1)
        pieces = blocks.matvec(self.piece_rules[:, :, None, :, None], x.rules) + linked[..., None]
        ties = jnp.sum(blocks.matvec(self.tie_rules[:, :, None], x.rules), axis=2)
        ties += self.tie_own[..., None] * x.own[None] + along_shared(self.tie_shared, x.shared)
        return stack(pieces, ties, 0 if self.lift is None else self.lift.height)

    def _backward(self, rows: Array) -> Variables:
        pieces, ties = self._unstack(rows)
        rules = blocks.rmatvec(self.piece_rules[:, :, None, :, None], pieces)
        rules += blocks.rmatvec(self.tie_rules[:, :, None], ties[:, :, None])
        linked = jnp.tensordot(self.piece_links, jnp.sum(pieces, axis=-1), ((0, 1), (0, 1)))
        shared = jnp.tensordot(linked, self.links, 2) + onto_shared(self.tie_shared, ties)
        own = jnp.sum(self.tie_own[..., None] * ties, axis=(0, 1))
        return Variables(shared, own[None], rules)

    def matvec(self, x: Variables) -> Rows:
        head = self._forward(x)
        if self.lift is not None:
            head += self.lift(x.lifted)
        return head, *trees.scale(-1.0, x.lifted), *self.top_rows(x)

    def rmatvec(self, rows: Rows, like: Variables) -> Variables:
        (head, *tail), top = self.divide(rows)
        x = self._backward(head)
        shared, own = self.top_pull(top, like)
        lifted = () if self.lift is None else trees.subtract(self.lift.pull(head), tuple(tail))
        return Variables(x.shared + shared, x.own + own, x.rules, lifted)

    def factor(self, roots: Scalings, shift: Variables) -> Solve:
        (head, *tail), top_roots = self.divide(roots)
        (r, _, n), (ties, q, _, samples) = self.piece_rules.shape, self.tie_shared.shape
        lift, dtype, uses = self.lift, shift.own.dtype, (r * n + ties, samples)
        shape = (q if lift is None else lift.height, *uses)
        if lift is None:
            root = _as_matrices(head, shape, dtype)
            soft = blocks.transpose(_as_matrices(head.inverse, shape, dtype)[..., r * n :, :])
            return self._factor_rules(root, blocks.inner(soft, soft), top_roots, shift)

        softness = head.inverse(jnp.ones(shape, dtype)) ** 2
        compliance = regularised(lift.compliance(tuple(tail), uses), softness)
        root = blocks.inverse_root(compliance)
        tie_compliance = compliance[..., r * n :, :]
        if lift.height > q:
            kept = root[:, :q, r * n :]
            inverse = blocks.inverse_root(regularised(blocks.inner(kept, kept), 0 * kept[0]))
            tie_compliance = blocks.inner(inverse, inverse)
        solve_rules = self._factor_rules(root[:, :q], tie_compliance, top_roots, shift)
        inverses = scalings.inverted(tuple(tail))

        def soften(v: Rows) -> Rows:
            return scalings.apply(inverses, scalings.apply(scalings.transposed(inverses), v))

        def weigh(c: Array) -> Array:
            return blocks.rmatvec(root, blocks.matvec(root, c))

        def solve(rhs: Variables) -> Variables:
            pushed = lift(soften(rhs.lifted))
            x = solve_rules(trees.subtract(rhs._replace(lifted=()), self._backward(weigh(pushed))))
            pulled = lift.pull(weigh(self._forward(x) + pushed))
            return x._replace(lifted=soften(trees.subtract(rhs.lifted, pulled)))

        return solve

    def _factor_rules(
        self, root: Array, tie_compliance: Array, top_roots: Scalings, shift: Variables
    ) -> Callable[[Variables], Variables]:
        """Eliminate the pieces, then the ties' multipliers, and hand the rest to the arrow."""
        assert shift.rules is not None
        (L, q, n, samples), C = shift.rules.shape, self.tie_own.shape[0]
        weights, _ = self._unstack(blocks.inner(root, root))  # (r, q, q, n, samples)
        pattern, links = self.piece_rules, self.piece_links

        pairs = pattern[:, :, None] * pattern[:, None]
        block = blocks.dot(pairs[:, :, None, :, None, :, None], weights[:, None, :, None])
        block = block.reshape(L * q, L * q, n, samples)
        inverse = blocks.inverse_root(regularised(block, shift.rules.reshape(L * q, n, samples)))

        weighted = jax.vmap(blocks.matmul)(weights, links[..., None, None])
        through = blocks.dot(pattern[:, :, None, None, :, None], weighted[:, None])
        to_links = blocks.matmul(inverse, through.reshape(L * q, links.shape[-1], n, samples))
        by_rule = blocks.transpose(inverse.reshape(L * q, L, q, n, samples))
        to_ties = blocks.dot(by_rule[:, :, None], blocks.transpose(self.tie_rules)[:, None, :, None])
        to_ties = to_ties.reshape(L * q, C * q, n, samples)

        whole = jnp.einsum("rap,rabn->pbn", links, jnp.sum(weighted, axis=-1))
        on_links = regularised(whole, 0 * whole[0]) - jnp.sum(blocks.inner(to_links, to_links), -1)
        extra = jnp.einsum("png,pbn,bnh->gh", self.links, on_links, self.links)

        separate = jnp.eye(C, dtype=root.dtype)[:, None, :, None, None]
        tie_block = (separate * jnp.moveaxis(tie_compliance, 2, 0)[:, :, None]).reshape(C * q, C * q, -1)
        tie_block += jnp.sum(blocks.inner(to_ties, to_ties), axis=2)
        tie_root = blocks.inverse_root(regularised(tie_block, 0 * tie_block[0]))
        direct = self.tie_shared.reshape(C * q, -1, samples)
        direct -= jnp.einsum("cpns,png->cgs", blocks.inner(to_ties, to_links), self.links)
        shared = blocks.matmul(tie_root, direct)
        own = blocks.matvec(tie_root, self.tie_own.reshape(-1, 1))
        solve_arrow = self.eliminate(own[:, None], shared, extra, top_roots, shift)

        def solve(rhs: Variables) -> Variables:
            assert rhs.rules is not None
            forward = blocks.matvec(inverse, rhs.rules.reshape(L * q, n, samples))
            tied = blocks.matvec(tie_root, jnp.sum(blocks.rmatvec(to_ties, forward), axis=1))
            linked = jnp.sum(blocks.rmatvec(to_links, forward), axis=-1)
            x, level = solve_arrow(
                rhs.shared - jnp.tensordot(linked, self.links, 2) - onto_shared(shared, tied),
                rhs.own - blocks.dot(own, tied)[None],
            )
            multipliers = blocks.rmatvec(tie_root, tied + own * level + along_shared(shared, x))
            forward -= blocks.matvec(to_ties, multipliers[:, None])
            forward -= blocks.matvec(to_links, (self.links @ x)[..., None])
            return Variables(x, level, blocks.rmatvec(inverse, forward).reshape(rhs.rules.shape))

        return solve
