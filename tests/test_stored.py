"""What the releases 15d82f9, 85341ce and 29ef382 pickled still opens, whole, and works. See `stored/write.py`."""

import gzip
import pickle

import jax
import numpy as np
import pytest
import sklearn.base

import jaxrs
from tests.support import ROOT, close, slow, solved

NAMES = ["portfolio", "squares", "Huber", "classes", "pieces", "recourse", "network"]
pytestmark = pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")


def opened(version):
    with gzip.open(ROOT / f"tests/stored/version{version}.pickle.gz") as file:
        return pickle.load(file)


@pytest.fixture(scope="module", params=[1, 2, 3])
def stored(request):
    return opened(request.param)


def test_what_only_the_second_release_had():
    stored = opened(2)
    for name in ("mandate", "endless"):
        test_a_model_solves_from_its_old_result(stored, name)
    assert list(stored["models"]["mandate"][0].labelled([1, 0, 0]).index) == list("abc")
    close(stored["layer"](np.eye(2), np.array([2.0, 4.0]))[0], [1, 2], atol=1e-5)
    assert (
        "2 periods" in repr(stored["backtest"])
        and len(jaxrs.plot.backtest(stored["backtest"])) == 3
    )


def test_what_only_the_third_release_had():
    stored = opened(3)
    test_a_model_solves_from_its_old_result(stored, "CVaR")
    # That release served the held coordinate at the first sample alone.
    model = stored["models"]["capacity"][0]
    close(solved(jaxrs.empirical(model)).x, 0.5 + model.samples[:, 2].max(), rtol=1e-5)


def test_a_new_pickle_holds_nothing_of_an_engine(stored):
    model, tau, *_ = stored["models"]["pieces"]
    content = pickle.dumps(found := solved(jaxrs.satisfice(model, tau)))
    assert not any(word in content for word in (b"conic", b"rules", b"exact.", b"lowering"))
    close(jaxrs.satisfice(model, tau, warm_start=pickle.loads(content)).k, found.k, 1e-4, 1e-6)


@pytest.mark.parametrize("name", slow(NAMES, but=["pieces"]))
def test_a_model_solves_from_its_old_result(stored, name):
    model, tau, found, losses = stored["models"][name]
    assert "SOLVED" in repr(found) and "Model" in repr(model)
    close(model.losses(found.x), losses, rtol=1e-5, atol=1e-9)
    for start in (None, found):
        close(solved(jaxrs.satisfice(model, tau, warm_start=start)).k, found.k, 1e-4, 1e-6)


@pytest.mark.slow
def test_a_program_solves_from_its_old_solution(stored):
    program, found = stored["program"]
    close((again := solved(jaxrs.solve(program, warm_start=found))).x, found.x, atol=1e-4)
    assert b"scalings" not in (content := pickle.dumps(again))
    close(solved(jaxrs.solve(program, warm_start=pickle.loads(content))).x, found.x, atol=1e-4)


def test_results_keep_every_number(stored):
    for result, leaves in stored["results"]:
        assert type(result).__name__ in repr(result)
        for now, then in zip(jax.tree.leaves(result), leaves, strict=True):
            close(now, then)


def test_estimators_predict_and_clone(stored):
    for estimator, predicted, parameters in stored["estimators"]:
        close(estimator.predict(stored["X"]), predicted, rtol=1e-12)
        assert parameters.items() <= sklearn.base.clone(estimator).get_params().items()
