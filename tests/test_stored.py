"""What the release 15d82f9 pickled still opens, whole, and works. See `stored/write.py`."""

import gzip
import pickle

import jax
import pytest
import sklearn.base

import jaxrs
from tests.support import ROOT, close, slow, solved

NAMES = ["portfolio", "squares", "Huber", "classes", "pieces", "recourse", "network"]
pytestmark = pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")


@pytest.fixture(scope="module")
def stored():
    with gzip.open(ROOT / "tests/stored/version1.pickle.gz") as file:
        return pickle.load(file)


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
    close(solved(jaxrs.solve(program, warm_start=found)).x, found.x, atol=1e-4)


def test_results_keep_every_number(stored):
    for result, leaves in stored["results"]:
        assert type(result).__name__ in repr(result)
        for now, then in zip(jax.tree.leaves(result), leaves, strict=True):
            close(now, then)


def test_estimators_predict_and_clone(stored):
    for estimator, predicted, parameters in stored["estimators"]:
        close(estimator.predict(stored["X"]), predicted, rtol=1e-12)
        assert parameters.items() <= sklearn.base.clone(estimator).get_params().items()
