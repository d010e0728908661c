import pickle
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxrs
from jaxrs.cli import market
from tests.support import central_difference, close, compilations, near

cp = pytest.importorskip("cvxpy")
front = pytest.importorskip("jaxrs.cvxpy")

RANDOM = np.random.default_rng(0)
A_VALUE, B_VALUE = RANDOM.normal(size=(4, 2)), RANDOM.normal(size=4)


def least_squares():
    x, A, b = cp.Variable(2), cp.Parameter((4, 2)), cp.Parameter(4)
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b)), [x <= 10]), [b, A], [x]


@pytest.mark.slow
def test_batches_and_transformations():
    layer, inverse = front.Layer(*least_squares()), np.linalg.pinv(A_VALUE)
    batch = RANDOM.normal(size=(3, 4))
    close(layer(batch, A_VALUE)[0], batch @ inverse.T, atol=1e-5)
    close(jax.jit(jax.jacrev(lambda b: layer(b, A_VALUE)[0]))(B_VALUE), inverse, atol=1e-6)
    expected = jax.jacfwd(lambda A: jax.numpy.linalg.pinv(A) @ B_VALUE)(A_VALUE)
    close(jax.jacfwd(lambda A: layer(B_VALUE, A)[0])(A_VALUE), expected, atol=1e-6)
    with pytest.raises(ValueError, match="shape"):
        layer(np.ones(5), A_VALUE)


def test_structured_variables_and_duals_match_cvxpy():
    X = cp.Variable((3, 3), symmetric=True)
    D = cp.Variable((2, 2), diag=True)
    C = cp.Parameter((3, 3), symmetric=True)
    u, t = cp.Variable((2, 3)), cp.Variable(3)
    rows = [X >> 0, cp.trace(X) == 1, cp.SOC(t, u), cp.diag(D) >= [1, 2]]
    cost = (
        cp.trace(C @ X)
        + cp.trace(D)
        + cp.sum(t)
        + cp.sum_squares(u - np.arange(1, 7).reshape(2, 3))
    )
    problem = cp.Problem(cp.Minimize(cost), rows)
    C.value = np.array([[2.0, 0.7, -0.3], [0.7, 1.0, 0.5], [-0.3, 0.5, 3.0]])
    wanted = [X, D, u, *(dual for row in rows[:3] for dual in row.dual_variables)]
    found = front.Layer(problem, [C], wanted, solver_args={"tol": 1e-9})(C.value)
    problem.solve(solver="SCS", eps=1e-9)
    for ours, variable in zip(found, wanted, strict=True):
        close(ours, variable.value.toarray() if variable is D else variable.value, atol=1e-5)


@pytest.mark.slow
def test_geometric_program():
    x, y, area = cp.Variable(pos=True), cp.Variable(pos=True), cp.Parameter(pos=True)
    layer = front.Layer(cp.Problem(cp.Minimize(x + 4 * y), [x * y >= area]), [area], [x], gp=True)
    close(layer(9.0)[0], 6, rtol=1e-4)


@pytest.mark.slow
def test_interface_in_the_numpy_protocol():
    CvxpyLayer = pytest.importorskip("cvxpylayers.jax").CvxpyLayer

    interface = front.Interface()
    context = CvxpyLayer(*least_squares(), solver=interface).ctx
    parts = sorted(zip(context.user_order_to_col_order, [B_VALUE, A_VALUE.ravel("F")], strict=True))
    vector = np.concatenate([*(part for _, part in parts), [1.0]])
    maps = context.reduced_P.reduced_mat, context.q, context.reduced_A.reduced_mat
    x, y, state = interface.solve_numpy(*(m @ vector for m in maps), None, {}, True)
    place, inverse = context.var_recover[0].primal, np.linalg.pinv(A_VALUE)
    close(x[place], inverse @ B_VALUE, atol=1e-5)
    cotangent = np.eye(x.size)[place.start]
    gradient = maps[2].T @ interface.derivative_numpy(cotangent, 0 * y, state)[2]
    close(gradient[:4] if parts[0][1] is B_VALUE else gradient[8:12], inverse[0], atol=1e-6)


def test_interface_under_torch():
    torch = pytest.importorskip("torch")
    from cvxpylayers.torch import CvxpyLayer

    b = torch.tensor(B_VALUE, requires_grad=True)
    (x,) = CvxpyLayer(*least_squares(), solver=front.Interface())(b, torch.tensor(A_VALUE))
    x[0].backward()
    close(b.grad.numpy(), np.linalg.pinv(A_VALUE)[0], atol=1e-6)


@pytest.mark.slow
def test_without_the_extra():
    code = (
        "import sys; sys.modules['cvxpy'] = None; import jax, jaxrs;"
        "assert not jax.config.jax_enable_x64; import jaxrs.cvxpy"
    )
    assert (
        'pip install ".[cvxpy]"'
        in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    )


def lasso():
    x, A, b = cp.Variable(2), cp.Parameter((4, 2)), cp.Parameter(4)
    weight = cp.Parameter(nonneg=True)
    cost = cp.Minimize(cp.sum_squares(A @ x - b) + weight * cp.norm1(x))
    return cp.Problem(cost), [A, b, weight], [x], [A_VALUE, B_VALUE, np.array(0.1)]


def softmax():
    y, scores = cp.Variable(4), cp.Parameter(4)
    problem = cp.Problem(cp.Maximize(scores @ y + cp.sum(cp.entr(y))), [cp.sum(y) == 1])
    return problem, [scores], [y], [np.stack([B_VALUE, -B_VALUE])]


@pytest.mark.slow
@pytest.mark.parametrize("posed", [lasso, softmax])
def test_either_import_gives_the_same_values_and_gradients(posed):
    CvxpyLayer = pytest.importorskip("cvxpylayers.jax").CvxpyLayer

    results = []
    for kind in (CvxpyLayer, front.Layer):
        *arguments, values = posed()
        layer = kind(*arguments, solver="DIFFCP", solver_args={"eps": 1e-10})

        def score(values, layer=layer):
            return (layer(*values, solver_args={"max_iters": 50_000})[0] ** 2).sum()

        results.append(
            jax.tree.leaves(jax.value_and_grad(score)(jax.tree.map(jax.numpy.asarray, values)))
        )
    for theirs, ours in zip(*results, strict=True):
        close(ours, theirs, atol=1e-4)


def test_the_habits_of_cvxpylayers():
    *arguments, values = lasso()
    with pytest.raises(ValueError, match="max_itres"):
        front.Layer(*arguments, solver_args={"max_itres": 5})
    layer = front.Layer(*arguments, "SCS", solver_args={"acceleration_lookback": 0})
    cold = layer.solution(*values).iterations
    assert layer.solution(*values, warm_start=True).iterations < cold
    assert layer.solution(*values, solver_args={"max_iters": 3}).iterations == 3
    endless = {"tol": 1e-300, "max_iter": 10**9, "time_limit": 0.05}
    assert layer.solution(*values, solver_args=endless).status == jaxrs.Status.MAX_ITER
    with pytest.raises(ValueError, match="parameter 2 .* nonneg"):
        layer(A_VALUE, B_VALUE, -0.1)
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        layer(*values)


@pytest.mark.slow
def test_stacked_symmetric_variables_keep_their_shape():
    X, C = cp.Variable((2, 3, 3), symmetric=True), cp.Parameter((2, 3, 3))
    value = RANDOM.normal(size=C.shape)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - C)))
    close(
        front.Layer(problem, [C], [X], canon_backend="SCIPY")(value)[0],
        (value + value.mT) / 2,
        atol=1e-5,
    )


@pytest.mark.slow
def test_a_singular_semidefinite_parameter_with_rounding():
    x, P = cp.Variable(3), cp.Parameter((3, 3), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, P) - cp.sum(x)), [cp.abs(x) <= 1])
    layer = front.Layer(problem, [P], [x])
    value = np.array([[-1e-17, 2e-17, 0], [2e-17, 1, 0], [0, 0, 2]])
    close(layer(value)[0], [1, 0.5, 0.25], atol=1e-5)
    with pytest.raises(ValueError, match="declared PSD"):
        layer(-value)


def test_interface_refuses_whole_numbers():
    CvxpyLayer = pytest.importorskip("cvxpylayers.jax").CvxpyLayer

    order, least = cp.Variable(), cp.Parameter()
    problem = cp.Problem(cp.Minimize(order), [order >= least, cp.FiniteSet(order, [0, 10, 20])])
    with pytest.raises(ValueError, match="FiniteSet"):
        CvxpyLayer(problem, [least], [order], solver=front.Interface())


@pytest.mark.slow
def test_interface_solves_a_batch_at_once():
    CvxpyLayer = pytest.importorskip("cvxpylayers.jax").CvxpyLayer

    interface, x, point = front.Interface(), cp.Variable(2), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - point)), [x >= 0])
    context = CvxpyLayer(problem, [point], [x], solver=interface).ctx
    points = np.column_stack([A_VALUE, np.ones(4)])
    maps = context.reduced_P.reduced_mat, context.q, context.reduced_A.reduced_mat
    found = interface.solve_numpy_batch(
        *((m @ points.T).T for m in maps), None, {"eps": 1e-8}, False
    )
    close(found[0][:, context.var_recover[0].primal], np.maximum(A_VALUE, 0), atol=1e-6)


def clarabel_slope(problem, x, tau, at, step, **settings):
    def solution(target):
        tau.value = target
        problem.solve(solver="CLARABEL", **settings)
        return x.value

    return central_difference(solution, at, 1.0, step)


@pytest.mark.slow
def test_the_derivative_of_the_papers_portfolio_as_it_would_be_typed(optimised):
    """Its rule coefficients are not unique, and its sparse factors lose many digits."""
    formulations, tau = pytest.importorskip("bench.formulations"), cp.Parameter()
    problem, x = formulations.portfolio(market.draw(100, 0), 2.0, 1.0, -0.8, 0.5, tau)
    expected = clarabel_slope(
        problem, x, tau, -0.11, 1e-4, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11
    )
    layer = front.Layer(problem, [tau], [x])
    slope = jax.jvp(lambda target: layer(target)[0], (-0.11,), (1.0,))[1]
    near(slope, expected, 1e-2)


@pytest.mark.slow
def test_the_derivative_of_a_stiff_typed_portfolio(optimised):
    """Its weights move along directions of little curvature, which a mild preconditioner misses."""
    formulations, returns = pytest.importorskip("bench.formulations"), market.draw(100, 0)
    posed, tau = (returns, 6.0, 8.0, returns.min() - 0.1, returns.max() + 0.1), cp.Parameter()
    lean, weights = formulations.portfolio(*posed, tau, lean=True)
    expected = clarabel_slope(lean, weights, tau, -0.0768, 2e-4, max_step_fraction=0.9)
    problem, x = formulations.portfolio(*posed, tau)
    layer = front.Layer(problem, [tau], [x])
    slope = jax.jvp(lambda target: layer(target)[0], (-0.0768,), (1.0,))[1]
    near(slope, expected, 5e-2)  # Clarabel's differences are good to 2% here
    close(jax.grad(lambda target: layer(target)[0][-1])(-0.0768), slope[-1], rtol=1e-3)


def test_parameters_are_checked_as_they_are_used():
    x, P, level = cp.Variable(2), cp.Parameter((2, 2), PSD=True), cp.Parameter(bounds=[0, 2])
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, P) - level * x[0]))
    layer = front.Layer(problem, [P, level], [x])
    with pytest.raises(ValueError, match="declared PSD"):
        layer(np.array([[1.0, 5], [0, 1]]), 1.0)
    with pytest.raises(ValueError, match="declared bounds"):
        layer(np.eye(2), 3.0)
    close(pickle.loads(pickle.dumps(layer))(2 * np.eye(2), 1.0)[0], [0.25, 0], atol=1e-6)
    assert layer.solution(np.eye(2), 1.0, check_derivative=True).derivative_trusted


@pytest.mark.slow
def test_signs_hold_exactly_and_callbacks_are_called():
    x, base = cp.Variable(5, nonneg=True), cp.Parameter(5)
    twice = cp.CallbackParam(lambda: 2 * base.value, (5,))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - base - twice)))
    value = np.array([1.0, -1, 2, -3, -0.5])
    for (found,) in (
        front.Layer(problem, [base], [x])(value),
        front.Layer(problem, [base, twice], [x])(value, 2 * value),
    ):
        close(found, 3 * np.maximum(value, 0), atol=1e-5)
        assert found.min() >= 0 and base.value is None


@pytest.mark.slow
def test_stacked_semidefinite_and_power_duals():
    X = cp.Variable((2, 3, 3), symmetric=True)
    W = cp.Variable(3)
    z = cp.Variable()
    C = cp.Parameter((2, 3, 3))
    rows = [X >> 0, cp.PowConeND(W, z, np.array([0.2, 0.3, 0.5]))]
    cost = cp.sum_squares(X - C) + cp.sum_squares(W - 1) + cp.square(z - 3)
    problem = cp.Problem(cp.Minimize(cost), rows)
    duals = [v for row in rows for v in row.dual_variables]
    value = np.random.default_rng(0).normal(size=(2, 3, 3))
    found = front.Layer(problem, [C], [X, W, z, *duals], canon_backend="SCIPY")(value)
    point, W, z, semidefinite, on_W, on_z = found
    # Stationarity gives each multiplier.
    close(semidefinite, 2 * point - value - value.mT, atol=1e-4)
    close(np.append(on_W, on_z), np.append(2 * (W - 1), 2 * (z - 3)), atol=1e-4)


def test_constants_that_happen_to_be_zero_compile_nothing():
    random = np.random.default_rng(0)

    def compiled_for(zeros):
        A, offset, b = random.normal(size=(6, 3)), random.normal(size=6), random.normal(size=6)
        A.flat[:zeros], offset[:zeros] = 0, 0
        x, p = cp.Variable(3), cp.Parameter(6)
        fit = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - cp.multiply(offset, p))))
        with compilations() as compiled:
            close(front.Layer(fit, [p], [x])(b)[0], np.linalg.lstsq(A, offset * b)[0], atol=1e-5)
        return compiled

    compiled_for(0)
    assert not compiled_for(2)
