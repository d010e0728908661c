import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR

import jaxrs
from jaxrs import ConeProgram, Nonneg, Status, Zero, losses, solve
from jaxrs.conic.systems import general
from jaxrs.runtime.records import replace
from tests import planted
from tests.support import close, slow, solved

both_methods = pytest.mark.parametrize("method", ["admm", "pdhg"])


def padded(A=(), b=(), c=(0, 0), P=((0, 0), (0, 0))):
    """Two variables and four inequalities, so that the small cases share one compilation."""
    A = np.vstack([np.reshape(A, (-1, 2)), np.zeros((4 - len(b), 2))])
    return ConeProgram(
        A, jnp.append(jnp.asarray(b, float), jnp.ones(4 - len(b))), c, P, [Nonneg(4)]
    )


@both_methods
@pytest.mark.parametrize("family", slow(planted.FAMILIES, but=["standard"]))
def test_planted_optimum(family, method):
    cones = planted.FAMILIES[family]()
    for seed, quadratic in enumerate([True, True, False]):
        data, (x, y, s) = planted.planted(cones, 6 if quadratic else 3, seed, quadratic)
        if not quadratic:
            data.update(
                A=np.pad(data["A"], ((0, 0), (0, 3))),
                c=np.pad(data["c"], (0, 3)),
                P=np.zeros((6, 6)),
            )
            x = np.pad(x, (0, 3))
        found = solved(solve(ConeProgram(**data, cones=cones), method))
        close(found.objective, x @ data["P"] @ x / 2 + data["c"] @ x, rtol=1e-5)
        close(data["A"] @ found.x + found.s, data["b"], atol=1e-4)
        close(data["P"] @ found.x + data["A"].T @ found.y, -data["c"], atol=1e-4)
        close(found.x, x, atol=2e-3)


@pytest.mark.slow
@both_methods
@pytest.mark.parametrize(
    ("data", "x"),
    [
        ({"A": [[1, 1], [-1, -1]], "b": [1, -1], "P": 2 * np.eye(2)}, [0.5, 0.5]),
        ({"A": [1, 0], "b": [np.inf], "c": [-2, 0], "P": 2 * np.eye(2)}, [1, 0]),
        ({"A": [1, 0], "b": [1e20], "c": [-2, 0], "P": 2 * np.eye(2)}, [1, 0]),
        ({"A": [1, 0], "b": [1e12], "c": [-2, 0], "P": 2 * np.eye(2)}, [1, 0]),
        ({"A": [[1, -1], [1, 0], [-1, 0]], "b": [-1000, 1, 1], "P": np.diag([2, 2e6])}, [-1, 999]),
        ({"A": [[1, 0], [-1, 0]], "b": [1, 0], "c": [-1e8, 0]}, [1, 0]),
        ({"A": [[1, 0], [-1, 0]], "b": [1e-8, 0], "c": [-1e8, 0]}, [1e-8, 0]),
    ],
)
def test_awkward_scales(data, x, method):
    close(solved(solve(padded(**data), method)).x, x, rtol=2e-3, atol=1e-11)


@pytest.mark.slow
@both_methods
def test_no_rows(method):
    close(solved(solve(ConeProgram(c=[0, -2], P=2 * np.eye(2)), method)).x, [0, 1], atol=1e-5)
    assert solve(ConeProgram(c=[0, -2], P=np.diag([2, 0])), method).status == Status.UNBOUNDED


@both_methods
@pytest.mark.parametrize(
    "data",
    [
        {"A": [[1, 0], [-1, 0]], "b": [-1, 0], "c": [-1, -1]},
        {"A": [[1, 0], [-1, 0], [0, 1]], "b": [-1, 0, 1e9]},
        {"A": [0, 0], "b": [-1]},
    ],
)
def test_infeasibility_certificate(data, method):
    program = padded(**data)
    found = solve(program, method)
    assert found.status == Status.INFEASIBLE and found.objective == np.inf
    assert np.isnan(found.x).all() and (found.y >= 0).all()
    close(program.b @ found.y, -1, rtol=1e-9)
    close(program.A.T @ found.y, 0, atol=1e-7)


@both_methods
def test_unboundedness_certificate(method):
    program = padded(A=[[1, 0], [-1, -1]], b=[1, -3], c=[1, -1], P=np.diag([1, 0]))
    found = solve(program, method)
    assert found.status == Status.UNBOUNDED and found.objective == -np.inf
    assert np.isnan(found.y).all() and (found.s >= 0).all()
    close(program.c @ found.x, -1, rtol=1e-9)
    close(np.append(program.A @ found.x + found.s, program.P @ found.x), 0, atol=1e-6)


def test_running_out_of_iterations_is_not_called_solved():
    found = solve(padded(A=[[1, -1]], b=[-3], c=[1, 2], P=np.eye(2)), max_iter=2)
    assert found.status == Status.MAX_ITER and found.iterations == 2
    assert "max_iter" in repr(found) and all(status.advice for status in Status)


@both_methods
def test_warm_start(method):
    cones = [Zero(2), Nonneg(20)]
    data, (x, _, _) = planted.planted(cones, 12, 0)
    cold = solved(solve(ConeProgram(**data, cones=cones), method))
    warm = solved(solve(ConeProgram(**data, cones=cones), method, warm_start=cold))
    assert warm.iterations < cold.iterations
    close(warm.x, x, atol=1e-4)
    with pytest.raises(ValueError, match="warm_start"):
        solve(padded(), warm_start=cold)


@pytest.mark.slow
@pytest.mark.parametrize("convert", [scipy.sparse.csc_array, BCOO.fromdense, BCSR.fromdense])
def test_sparse_data(convert):
    cones = [Zero(2), Nonneg(20), jaxrs.SOC(3)]
    data, (x, _, _) = planted.planted(cones, 12, 0)
    data.update(A=convert(data["A"]), P=convert(data["P"]))
    close(solved(solve(ConeProgram(**data, cones=cones))).x, x, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["admm", "auto"])
def test_matrix_free_past_the_limit(method):
    n = 20 * general.CHOLESKY_LIMIT  # a dense n × n matrix would take 80 GB
    eye, target = scipy.sparse.eye_array(n), np.random.default_rng(0).normal(size=n)
    # As on an accelerator, or where the sparse factor would be too large.
    program = replace(ConeProgram(-eye, np.zeros(n), -target, eye, [Nonneg(n)]), sparse=False)
    text = jax.jit(lambda data: solve(data, method).x).lower(program).as_text()
    assert "jaxrs_sparse_solve" not in text and "potrf" not in text
    found = solved(solve(program, method))
    close(found.x, np.maximum(target, 0), atol=1e-3)


@pytest.mark.slow
def test_float32():
    cones = planted.standard_cones()
    data, (x, _, _) = planted.planted(cones, 6, 0)
    promoted = ConeProgram(**jax.tree.map(np.float32, data), cones=cones)
    assert solved(solve(promoted)).x.dtype == np.float64
    with jax.enable_x64(False):
        program = ConeProgram(**data, cones=planted.standard_cones())
        found = solved(solve(program, "pdhg"))
        with pytest.raises(ValueError, match="jax_enable_x64"):
            solve(program, "admm")
    assert found.x.dtype == np.float32
    close(found.x, x, atol=5e-3)


@pytest.mark.slow
def test_a_batch_in_lanes_keeps_its_order_and_its_failures():
    upper = np.linspace(2, 3, 75)
    upper[[3, 40]] = 0.0, np.nan
    found = jax.vmap(lambda u: solve(padded([[1, 0], [-1, 0]], [u, -1], [-1, 0])))(upper)
    assert found.status[3] == Status.INFEASIBLE and found.status[40] == Status.INVALID_INPUT
    good = np.delete(np.arange(75), [3, 40])
    assert (found.status[good] == Status.SOLVED).all()
    close(found.x[good, 0], upper[good], atol=1e-5)


@pytest.mark.slow
def test_a_numpy_batch_inside_jit():
    programs = jax.tree.map(
        lambda *v: np.stack(v), *(padded(c=[c, 0], P=np.eye(2)) for c in (1, 2))
    )
    close(jax.jit(lambda: jax.vmap(solve)(programs).x[:, 0])(), [-1, -2], rtol=1e-5)


def test_a_traced_indefinite_matrix_is_invalid():
    program = jax.jit(lambda P: padded(P=P))(np.diag([1.0, -1.0]))
    assert solve(program).status == Status.INVALID_INPUT


@pytest.mark.slow
def test_compilation_does_not_grow_with_the_cones():
    def length(count):
        cones = [
            c for i in range(count) for c in (jaxrs.SOC(3 + i % 2), jaxrs.Power(0.2 + i / 500))
        ]
        m = sum(cone.rows for cone in cones)
        program = ConeProgram(np.ones((m, 2)), np.ones(m), np.ones(2), cones=cones)
        return jax.jit(solve).lower(program).as_text().count("\n")

    assert length(200) <= 1.02 * length(20)


def test_verbose(capsys):
    solved(solve(padded(P=np.eye(2), c=[1, 1]), verbose=True))
    jax.effects_barrier()
    assert {"objective", "SOLVED"} <= set(capsys.readouterr().out.split())


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: padded(P=np.diag([1, -1])), "P is not positive"),
        (lambda: padded(P=scipy.sparse.csr_array([[1.0, 2], [2, 1]])), "P is not positive"),
        (lambda: padded(P=[[2, 1], [0, 2]]), "P is not symmetric"),
        (lambda: padded(c=[np.nan, 0]), "c holds NaN"),
        (lambda: padded([np.inf, 0], [1]), "A holds inf"),
        (lambda: ConeProgram(np.eye(1), [np.inf], [1], cones=[Zero(1)]), "b holds inf"),
        (lambda: ConeProgram(np.eye(2), [1, 1], [1, 1], cones=[Zero(3)]), "cones cover 3"),
        (lambda: ConeProgram(np.eye(2), [1, 1], [1], cones=[Zero(2)]), "A has shape"),
        (lambda: solve(padded(), method="newton"), "method"),
        (lambda: solve(padded(), tol=0), "tol"),
        (lambda: solve(padded(), max_iter=0), "max_iter"),
        (lambda: jaxrs.Power(1.0), "alpha"),
        (lambda: jaxrs.Perspective(losses.Huber(), 2), "one argument"),
        (lambda: jaxrs.Perspective(losses.Custom(jnp.sin)), "convex"),
        (lambda: jaxrs.project(jaxrs.Exp(), [1, 2]), "3 rows"),
    ],
)
def test_mistakes_are_named(make, named):
    with pytest.raises(ValueError, match=named):
        make()
