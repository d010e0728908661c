"""The nested arrow: each sample's block is itself an arrow of small pieces.

Every row here is a vector of `q` coefficients in one cone, and so is every rule. A sample has `n`
pieces, each with `L` rules and `r` rows that see the shared variables only through `p` links, and
`C` rows that tie its pieces together. With rules `u_j`, the sample's bound `υ` and the shared
variables `x`, its rows are

    piece j:   R_j u_j + K L_j x,            ties:   Σ_j T_j u_j + t υ + S x.

The fields `piece_rules`, `piece_links`, `links`, `tie_rules`, `tie_own` and `tie_shared` are `R`, `K`,
`L`, `T`, `t` and `S`. To solve `(shift + AᵀWA) d = rhs`, the ties keep a multiplier `m` of their own,
so that the pieces stay apart:

    [ H    Tᵀ     ] [ u ]        H = diag(shift + R_jᵀ W_j R_j).
    [ T    -W_t⁻¹ ] [ m ],

Each `H_j` is eliminated first, and then `m`, through `W_t⁻¹ + Σ_j T_j H_j⁻¹ T_jᵀ`. What is left holds
only `υ` and `x`, and is an `Arrow`. Cost is linear in the samples and in the pieces. The rows come
from the affine dual rule of Ramachandra, Rujeerapaiboon and Sim; see `docs/reformulation.md`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxrs.conic import scalings
from jaxrs.conic.scalings import Rows, Scaling, Scalings
from jaxrs.conic.systems.arrow import Arrow, Variables, along_shared, onto_shared
from jaxrs.conic.systems.lifts import Lift
from jaxrs.conic.systems.system import Solve
from jaxrs_kernels import blocks, loops, trees


def _as_matrices(scaling: Scaling, shape: tuple[int, ...], dtype: jnp.dtype) -> Array:
    if isinstance(scaling, scalings.Matrices):
        return scaling.forward
    return jnp.eye(shape[0], dtype=dtype)[..., None, None] * scaling(jnp.ones(shape, dtype))[None]


def stack(pieces: Array, ties: Array, height: int) -> Array:
    """Rows `(q, r, n, samples)` and `(q, C, samples)` as one group, padded to the height."""
    q, r, n, samples = pieces.shape
    rows = jnp.concatenate([pieces.reshape(q, r * n, samples), ties], axis=1)
    return jnp.pad(rows, ((0, height - q), (0, 0), (0, 0))) if height > q else rows


def _combine(pattern: Array, v: Array) -> Array:
    """`Σ_j pattern[i, j] v[:, j]`, which keeps the coefficients' axis first."""
    return blocks.dot(blocks.transpose(pattern)[:, None], blocks.transpose(v)[:, :, None])


class NestedArrow(Arrow):
    """Rules have shape `(q, L, n, samples)`, and the first row group `(q, r n + C, samples)`."""

    piece_rules: Float[Array, "r L n"]
    piece_links: Float[Array, "q r p"]
    links: Float[Array, "p n shared"]
    tie_rules: Float[Array, "C L n samples"]
    tie_own: Float[Array, "q C"]
    tie_shared: Float[Array, "q C shared samples"]
    lift: Lift | None

    @property
    def metric_range(self) -> float:
        # Eliminating through multipliers loses more digits than one Cholesky factorisation.
        return 1.5e4 if self.lift is None else 4e3 if self.lift.stiff else 1e3

    def _unstack(self, rows: Array) -> tuple[Array, Array]:
        """The inverse of `stack`; any axes between the first and the last two go along."""
        r, _, n = self.piece_rules.shape
        rows = rows[: len(self.tie_own)]
        pieces = rows[..., : r * n, :].reshape(*rows.shape[:-2], r, n, rows.shape[-1])
        return pieces, rows[..., r * n :, :]

    def _forward(self, x: Variables) -> Array:
        assert x.rules is not None
        linked = self.piece_links @ (self.links @ x.shared)
        pieces = _combine(self.piece_rules[..., None], x.rules) + linked[..., None]
        ties = blocks.summed(blocks.once(_combine(self.tie_rules, x.rules)), 2)
        ties += self.tie_own[..., None] * x.own[None] + along_shared(self.tie_shared, x.shared)
        return stack(pieces, ties, 0 if self.lift is None else self.lift.height)

    def _backward(self, rows: Array) -> Variables:
        rows = blocks.once(rows)
        pieces, ties = self._unstack(rows)
        rules = _combine(blocks.transpose(self.piece_rules)[..., None], pieces)
        rules += _combine(blocks.transpose(self.tie_rules), ties[:, :, None])
        totals = self._unstack(blocks.summed(rows, -1)[..., None])[0][..., 0]
        linked = loops.by_platform(
            self.piece_links,
            totals,
            cpu=lambda links, totals: jnp.tensordot(links, totals, ((0, 1), (0, 1))),
            # XLA's GPU compiler finds no tiling for that product when only the links are batched.
            accelerator=lambda links, totals: jnp.sum(
                links[..., None] * totals[:, :, None], (0, 1)
            ),
        )
        shared = jnp.tensordot(linked, self.links, 2) + onto_shared(self.tie_shared, ties)
        own = blocks.dot(self.tie_own.reshape(-1, 1), ties.reshape(-1, ties.shape[-1]))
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
        (r, _, n), (q, ties, _, samples) = self.piece_rules.shape, self.tie_shared.shape
        lift, dtype, uses = self.lift, shift.own.dtype, (r * n + ties, samples)
        shape = (q if lift is None else lift.height, *uses)
        if lift is None:
            root = _as_matrices(head, shape, dtype)
            soft = blocks.transpose(_as_matrices(head.inverse, shape, dtype)[..., r * n :, :])
            return self._factor_rules(root, blocks.inner(soft, soft), top_roots, shift)

        softness = head.inverse(jnp.ones(shape, dtype)) ** 2
        compliance = blocks.add_diagonal(lift.compliance(tuple(tail), uses), softness)
        root = blocks.inverse_root(compliance)
        tie_compliance = compliance[..., r * n :, :]
        if lift.height > q:
            kept = root[:, :q, r * n :]
            inverse = blocks.inverse_root(blocks.inner(kept, kept))
            tie_compliance = blocks.inner(inverse, inverse)
        solve_rules = self._factor_rules(root[:, :q], tie_compliance, top_roots, shift)
        inverses = scalings.inverted(tuple(tail))

        def soften(v: Rows) -> Rows:
            return scalings.apply(inverses, scalings.apply(scalings.transposed(inverses), v))

        def weigh(c: Array) -> Array:
            half = blocks.once(blocks.matvec(root, blocks.once(c)))
            return blocks.once(blocks.rmatvec(root, half))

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
        (q, L, n, samples), C = shift.rules.shape, self.tie_own.shape[1]
        pattern, links, size = self.piece_rules, self.piece_links, q * L
        rows = root[:, :, :-C].reshape(len(root), q, len(pattern), n, samples)
        weights = jnp.moveaxis(blocks.once(blocks.inner(rows, rows)), 2, 0)  # (r, q, q, n, samples)

        pairs = pattern[:, :, None] * pattern[:, None]
        block = blocks.dot(pairs[:, None, :, None, :, :, None], weights[:, :, None, :, None])
        floor = shift.rules.reshape(size, n, samples)
        block = blocks.add_diagonal(block.reshape(size, size, n, samples), floor)
        inverse = blocks.inverse_root(block)

        weighted = blocks.once(jax.vmap(blocks.matmul, (0, 1))(weights, links[..., None, None]))
        through = blocks.dot(pattern[:, None, :, None, :, None], weighted[:, :, None])
        through = blocks.once(through.reshape(size, links.shape[-1], n, samples))
        to_links = blocks.once(blocks.matmul(inverse, through))
        to_ties = _combine(self.tie_rules, inverse.reshape(size * q, L, n, samples))
        to_ties = blocks.once(to_ties.reshape(size, q * C, n, samples))

        def across_pieces(a: Array, b: Array, axis: int) -> Array:
            return blocks.summed(blocks.once(blocks.inner(a, b)), axis)

        whole = jnp.einsum("arp,rabn->pbn", links, blocks.summed(weighted, -1))
        if to_links.shape[1] <= blocks.UNROLLED:
            on_links = whole - across_pieces(to_links, to_links, -1)
        else:  # with no square of them for each sample
            on_links = whole - jnp.einsum("lpns,lbns->pbn", to_links, to_links)
        extra = jnp.einsum("png,pbn,bnh->gh", self.links, on_links, self.links)

        separate = jnp.eye(C, dtype=root.dtype)[None, :, None, :, None]
        tie_block = (separate * tie_compliance[:, None]).reshape(q * C, q * C, samples)
        tie_block += across_pieces(to_ties, to_ties, 2)
        # Not shifted: a larger compliance understates the ties' stiffness, and ADMM diverges.
        tie_root = blocks.inverse_root(tie_block)
        direct = self.tie_shared.reshape(q * C, -1, samples)
        crossed = blocks.once(blocks.inner(to_ties, to_links))
        direct -= jnp.einsum("cpns,png->cgs", crossed, self.links)
        shared = blocks.once(blocks.matmul(tie_root, direct))
        own = blocks.once(blocks.matvec(tie_root, self.tie_own.reshape(-1, 1)))
        solve_arrow = self.eliminate(own[:, None], shared, extra, top_roots, shift)

        def solve(rhs: Variables) -> Variables:
            assert rhs.rules is not None
            forward = blocks.once(rhs.rules).reshape(size, n, samples)
            forward = blocks.once(blocks.matvec(inverse, forward))
            tied = blocks.once(blocks.summed(blocks.once(blocks.rmatvec(to_ties, forward)), 1))
            tied = blocks.once(blocks.matvec(tie_root, tied))
            linked = blocks.summed(blocks.rmatvec(to_links, forward), -1)
            x, level = solve_arrow(
                rhs.shared - jnp.tensordot(linked, self.links, 2) - onto_shared(shared, tied),
                rhs.own - blocks.dot(own, tied)[None],
            )
            tied = blocks.once(tied + own * level + along_shared(shared, x))
            forward -= blocks.matvec(to_ties, blocks.once(blocks.rmatvec(tie_root, tied))[:, None])
            forward -= blocks.matvec(to_links, (self.links @ x)[..., None])
            rules = blocks.once(blocks.rmatvec(inverse, blocks.once(forward)))
            return Variables(x, level, rules.reshape(rhs.rules.shape))

        return solve
