"""No status is false beside a tiny entry in a cone, or far from the origin."""

import jax
import numpy as np
import pytest
import scipy.sparse

from jaxrs import SOC, ConeProgram, Nonneg, Status, project, solve
from tests import awkward, tiny
from tests.support import close, slow, solved


def test_a_tiny_constant_in_a_square():
    for a in np.geomspace(1e-17, 1e-8, 10):
        program = ConeProgram([[-1.0], [1], [0], [0]], [1, 1, 2 * a, 20], [1.0], cones=[SOC(4)])
        close(solved(solve(program)).objective, 100, rtol=1e-5)


@pytest.mark.parametrize("kind", slow(tiny.KINDS, but=["square"]))
def test_tiny_entries_in_every_cone(kind):
    for seed in range(48):
        case = tiny.draw(kind, seed)
        found = solve(ConeProgram(**case.data, cones=tiny.cones_of(kind)))
        assert awkward.judge(case, Status(int(found.status)).name, found.objective) == "right", seed
        A, b, c = (case.data[name] for name in "Abc")
        if case.status == "INFEASIBLE":
            close(b @ found.y, -1, rtol=1e-6)
            assert np.all(np.abs(A.T @ found.y) <= 1e-7 * np.abs(A.T) @ np.abs(found.y)), seed
        if case.status == "UNBOUNDED":
            slack = -A[2:] @ found.x
            close([c @ found.x, *found.s[2:]], [-1, *slack], atol=1e-9)
            close(project(tiny.KINDS[kind], slack), slack, atol=1e-6 * np.abs(slack).max())


@pytest.mark.slow
@pytest.mark.parametrize("rotated", [True, False])
def test_sparse_cones_have_certificates(rotated):
    """`‖x‖ <= r` with `x₂ >= 2` and `r <= 1`; then with a gain on `r`, and no cap."""
    first = [[-1.0, -1, 0], [-1, 1, 0]] if rotated else [[-1.0, 0, 0], [0, -1, 0]]
    for cap, gain, ending in ((1, 0, Status.INFEASIBLE), (np.inf, 1, Status.UNBOUNDED)):
        A = scipy.sparse.coo_array(np.array([[0, 0, -1], [1, 0, 0], [0, 1, 0], *first, [0, 0, -1]]))
        program = ConeProgram(A, [-2, cap, 0.5, 0, 0, 0], [-gain, 0, 0], cones=[Nonneg(3), SOC(3)])
        assert solve(program).status == ending


@pytest.mark.slow
def test_an_entry_is_never_taken_for_noise():
    """A large `x₁` makes up for `x₀`, unless it is bounded."""
    A = np.array([[-1, -1e-16], [1, 0], [1, -1], [0, 1]])
    assert (
        solve(ConeProgram(A, [-1, 0, 0, 5], [0, 0], cones=[Nonneg(4)])).status == Status.INFEASIBLE
    )
    found = solve(ConeProgram(A, [-1, 0, 0, np.inf], [0, 0], cones=[Nonneg(4)]))
    assert found.status not in (Status.INFEASIBLE, Status.UNBOUNDED)


@pytest.mark.parametrize("float64", slow([True, False], but=[True]))
def test_a_difference_far_from_the_origin(float64):
    statuses = []
    for far in np.geomspace(1e3, 1e11, 9) if float64 else np.geomspace(1e3, 1e7, 5):
        with jax.enable_x64(float64):
            rows = [[-1.0, 0], [0, 1], [-1, 1]], [-far, far + 5, -1.25]
            found = solve(ConeProgram(*rows, [1.0, -1], cones=[Nonneg(3)]), max_iter=20_000)
        statuses.append(int(found.status))
        if found.status == Status.SOLVED:
            close(found.objective, 1.25, rtol=1e-5 if float64 else 1e-2)
    assert max(statuses) <= Status.MAX_ITER and not any(statuses[: None if float64 else 2])
