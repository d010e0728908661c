"""Functions, tables and processes as users really hand them over."""

import pickle
import subprocess
import sys
import zipfile

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxrs
from jaxrs.runtime import context, workers
from jaxrs.runtime.compiled import keys
from tests.support import ROOT, central_difference, close, near, solved

RETURNS = pd.DataFrame(
    np.random.default_rng(0).normal([0.05, 0.02, 0.03], [0.1, 0.02, 0.05], (16, 3)),
    columns=list("abc"),
)
MODEL = jaxrs.models.portfolio(RETURNS, 2.0, rule="exact")


def test_batch_sees_what_its_function_reads_now():
    prices, factor = np.array([1.0, 2.0]), 1

    def cost(x):
        return factor * prices * x

    for factor, prices[0] in [(1, 1.0), (3, 1.0), (3, 7.0)]:  # noqa: B007, B020
        close(jaxrs.batch(cost, np.arange(3.0)), jax.vmap(cost)(np.arange(3.0)))


def test_batch_takes_what_vmap_takes():
    class Unhashable:
        __hash__ = None

        def __call__(self, key):
            return jax.random.normal(key, (2,))

    keys, layer = jax.random.split(jax.random.key(0), 5), eqx.nn.Linear(2, 1, key=jax.random.key(1))
    noise = jax.vmap(lambda key: Unhashable()(key))(keys)
    close(jaxrs.batch(Unhashable(), keys, chunk_size=2), noise, rtol=1e-12)
    close(jaxrs.batch(layer, noise), jax.vmap(layer)(noise), rtol=1e-12)


def test_a_metric_sees_what_it_reads_now():
    wanted = np.array([1.0, 0, 0])

    def metric(x, samples):
        return -(wanted @ x)

    for wanted[:] in np.eye(3)[:2]:  # noqa: B020
        tuned = jaxrs.tune(MODEL, validation=RETURNS, metric=metric, steps=0, progress=False)
        close(tuned.validation_loss, -(wanted @ tuned.x), rtol=1e-3)


def test_columns_are_matched_by_label():
    x, mixed = np.array([0.5, 0.3, 0.2]), RETURNS[list("cab")]
    expected = np.expm1(-2 * RETURNS.to_numpy() @ x) / 2
    close(MODEL.losses(x, mixed), expected, rtol=1e-12)
    close(MODEL.losses(pd.Series(x, list("abc"))[::-1]), expected, rtol=1e-12)
    tuned = (jaxrs.tune(MODEL, validation=v, steps=0, progress=False) for v in (RETURNS, mixed))
    assert len({float(each.validation_loss) for each in tuned}) == 1
    fit = jaxrs.models.regression(RETURNS[["a", "b"]], RETURNS["c"], jaxrs.losses.Quadratic())
    close(fit.losses(x, mixed), (RETURNS.to_numpy() @ [0.5, 0.3, -1] + 0.2) ** 2, rtol=1e-12)
    with pytest.raises(ValueError, match="'b'"):
        MODEL.losses(x, RETURNS.rename(columns={"b": "B"}))


@pytest.mark.slow
def test_a_function_that_first_imports_the_solver_is_traced_once():
    script = """
import jax, jaxrs
traces = []

@jax.jit
def double(x):
    traces.append(jaxrs.ConeProgram(c=x).c)
    return jaxrs.solve and 2 * x

for _ in range(3):
    double(jax.numpy.ones(1))
print(len(traces))
"""
    assert subprocess.check_output([sys.executable, "-c", script], cwd=ROOT).strip() == b"1"


def test_workers_keep_the_contexts_of_their_caller():
    def seen(_):
        return jax.config.jax_numpy_rank_promotion, jnp.zeros(1).dtype, context.device()

    with jax.numpy_rank_promotion("raise"), jax.enable_x64(False):
        assert set(workers.each(seen, range(4))) == {seen(0)}


def test_cores_are_counted_by_the_quota(tmp_path):
    for content, expected in [("150000 100000", 2), ("max 100000", np.inf), ("-1 100000", np.inf)]:
        (path := tmp_path / content).write_text(content)
        assert workers._quota(((str(path),),)) == expected


def softplus(w):
    return jnp.logaddexp(0.0, w)


def test_a_model_with_a_named_custom_loss_pickles():
    evaluation = jaxrs.Composite(jaxrs.losses.Custom(softplus), lambda x, z: -x @ z, rule="dual")
    model, x = jaxrs.Model(evaluation, RETURNS, jaxrs.Simplex(3)), np.array([0.5, 0.3, 0.2])
    close(
        pickle.loads(pickle.dumps(model)).losses(x), softplus(-RETURNS.to_numpy() @ x), rtol=1e-12
    )


def test_a_custom_loss_of_many_arguments_is_refused_at_once():
    loss = jaxrs.losses.Custom(lambda w: w @ w)
    with pytest.raises(ValueError, match=r"2\^24.*4,096"):
        loss.perspective_depth(-np.ones(24), np.ones(24))


def test_iterates_that_overflow_are_a_numerical_error():
    program = jaxrs.ConeProgram([[-1e-300]], [-1e300], [1e300], cones=[jaxrs.Nonneg(1)])
    assert jaxrs.solve(program).status == jaxrs.Status.NUMERICAL_ERROR
    solved(jaxrs.solve(jaxrs.ConeProgram([[-1e-30]], [-1e30], [1e30], cones=[jaxrs.Nonneg(1)])))


def test_a_gradient_does_not_depend_on_the_warm_start():
    def score(data, start=None):
        model = jaxrs.models.portfolio(data[0], 2.0, support=jaxrs.Box(-data[1], data[1]))
        found = jaxrs.satisfice(model, -0.02, warm_start=start)
        return found.k + found.x[0], found

    data = RETURNS.to_numpy(), np.pi / 9
    start = solved(score([np.round(part, 10) for part in data])[1])
    cold, warm = (jax.grad(score, has_aux=True)(data, each)[0] for each in (None, start))
    for ours, theirs in zip(warm, cold, strict=True):
        near(ours, theirs, 1e-3)
    near(warm[1], central_difference(lambda hi: score((data[0], hi))[0], data[1], 1, 1e-4), 1e-2)


@pytest.mark.parametrize("penalty", [jaxrs.L1(), jaxrs.Budgeted(1)])
@pytest.mark.parametrize("aversion", [40.0, 45.0, 50.0, 60.0, 80.0])
def test_an_unsolved_model_claims_no_fragility(aversion, penalty):
    returns = RETURNS.to_numpy().copy()
    returns[0, 0] = -1.0
    model = jaxrs.models.portfolio(returns, aversion, penalty, rule="dual")
    found = jaxrs.satisfice(model, 1.0, max_iter=300)
    assert found.status != jaxrs.Status.SOLVED and not found.k < np.inf


@pytest.mark.parametrize(
    "pieces", [lambda x, z: jnp.stack([x - z, z - x]), lambda x, z: jnp.maximum(x - z, 0).sum()]
)
def test_a_sum_of_maxima_is_refused_with_the_way_to_write_it(pieces):
    with pytest.raises(ValueError, match="sum of maxima .* Recourse"):
        jaxrs.Model(jaxrs.MaxAffine(pieces), RETURNS, jaxrs.Simplex(3))


def test_a_plot_takes_numbers_for_names():
    taus = [0.0, 0.01]
    ax = jaxrs.plot.weights(taus, jaxrs.frontier(MODEL, taus), [7203, 6758, 9984])
    assert {text.get_text() for text in ax.get_legend().get_texts()} == {"7203", "6758", "9984"}


def test_an_upgrade_inside_a_zip_changes_the_stores_keys(tmp_path):
    digests = set()
    for release in ("one", "two"):
        with zipfile.ZipFile(path := tmp_path / f"{release}.zip", "w") as archive:
            archive.writestr("jaxrs/runtime/module.py", f"release = {release!r}")
        digests.add(keys._source(zipfile.Path(path, "jaxrs/")))
    assert len(digests) == 2


def test_the_exact_rule_tells_a_low_target_from_no_decision():
    model = jaxrs.models.portfolio(RETURNS, 2.0)
    assert jaxrs.satisfice(model, -0.3).target_at_fault
    assert not jaxrs.satisfice(model, 0.3).target_at_fault
    model = jaxrs.models.portfolio(RETURNS, 2.0, decisions=jaxrs.Simplex(3) & jaxrs.Box(0, 0.3))
    for tau in (0.0, 1.0):
        found = jaxrs.satisfice(model, tau)
        assert found.status == jaxrs.Status.INFEASIBLE and not found.target_at_fault
