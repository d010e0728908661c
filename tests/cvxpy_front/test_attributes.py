"""The layer refuses what CVXPY refuses, and gives CVXPY's answer for the rest."""

import jax
import numpy as np
import pytest

from tests.support import close, slow

cp = pytest.importorskip("cvxpy")
front = pytest.importorskip("jaxrs.cvxpy")
pytestmark = pytest.mark.filterwarnings("ignore:.*sparse")

VALUES = [
    [[2, 0], [9, 2]], [[2, 1], [1, 2]], [[1, 3], [3, 1]], [[-2, -1], [-1, -2]], [[1, 0], [0, 1]],
    [[0.5, 0], [0, 0.25]], [[1, 1], [0, 1]], [[2, 1], [1 + 1e-5, 2]],
]  # fmt: skip
FLAGS = "nonneg", "nonpos", "pos", "neg", "symmetric", "PSD", "NSD", "diag", "integer", "boolean"
ATTRIBUTES = {
    **{name: {name: True} for name in FLAGS},
    "sparsity": {"sparsity": ([0, 0, 1], [0, 1, 1])},
    "bounds": {"bounds": [0, 2]},
}


def posed(P, gp):
    x = cp.Variable(2, pos=gp)
    if not gp:
        return cp.Problem(cp.Minimize(cp.sum_squares(x - P @ [1, 2]))), x
    y = cp.Variable(2, pos=True)
    return cp.Problem(cp.Minimize(cp.sum(x)), [y == [1.1, 1.3], cp.gmatmul(P, y) <= x]), x


@pytest.mark.parametrize("gp", [False, True])
@pytest.mark.parametrize("name", slow(ATTRIBUTES, but=["symmetric"]))
def test_each_attribute(name, gp):
    problem, x = posed(P := cp.Parameter((2, 2), **ATTRIBUTES[name]), gp)
    P.value = {"nonpos": -1, "neg": -1, "NSD": -1}.get(name, 1) * np.eye(2)
    layer, kinds = front.Layer(problem, [P], [x], gp=gp), set()
    traced = jax.vmap(layer)(np.array(VALUES, float))[0]
    for value, under_vmap in zip(np.array(VALUES, float), traced, strict=True):
        try:
            P.value = value
        except ValueError:
            kinds.add("refused")
            assert np.isnan(under_vmap).all()
            with pytest.raises(ValueError, match="declared"):
                layer(value)
        else:
            kinds.add("taken")
            expected = np.prod([1.1, 1.3] ** value, axis=1) if gp else value @ [1, 2]
            close([layer(value)[0], under_vmap], [expected] * 2, rtol=1e-4, atol=1e-5)
    assert kinds == {"refused", "taken"}


def test_a_perspective_an_infinite_bound_and_an_empty_variable():
    x, s, none, top = cp.Variable(2), cp.Variable(nonneg=True), cp.Variable(0), cp.Parameter(2)
    objective = cp.perspective(cp.sum_squares(x), s) + s**2 - cp.sum(x) + cp.sum(none)
    problem = cp.Problem(cp.Minimize(objective), [2 * x <= top])
    top.value = np.array([np.inf, 0.1])
    value, expected = problem.solve(solver="CLARABEL"), x.value
    close(problem.solve(solver=front.Solver()), value, atol=1e-5)
    found, empty = front.Layer(problem, [top], [x, none])(top.value)
    close(found, expected, atol=1e-3)
    assert empty.shape == (0,)
