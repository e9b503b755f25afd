import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import table
from sklearn.base import clone
from stored import combinations

from sklearn_wlra import (
    WeightedLowRank,
    WeightedLowRankCV,
    WeightedLowRankImputer,
    WeightedNMF,
    WeightedPCA,
)
from sklearn_wlra._storing import _CLASSES

NAMES = ["WeightedLowRank", "WeightedLowRankImputer", "WeightedLowRankCV"]
NEW_IN_2 = ["WeightedPCA", "WeightedNMF", "local", "robust", "mixed"]
STORED = {1: NAMES, 2: NAMES + NEW_IN_2, 3: [*NAMES, *NEW_IN_2, "scatter"]}
ESTIMATORS = [
    WeightedLowRank(),
    WeightedLowRankImputer(2),
    WeightedLowRankCV(2, alphas=1.0, cv=2),
    WeightedPCA(2, robust=True),
    WeightedNMF(1),
]


@pytest.mark.parametrize(
    ("version", "name"), [(v, name) for v, names in STORED.items() for name in names]
)
def test_a_stored_model_opens_and_gives_its_outputs(name, version):
    path = Path(__file__).parent / "stored" / f"version_{version}" / name
    model = pickle.loads(path.with_suffix(".pkl").read_bytes())
    with np.load(path.with_suffix(".npz")) as expected:
        new = {"X": expected["X"], "weights": expected["weights"]}
        assert_array_equal(model.components_, expected["components"])
        for method in ("transform", "reconstruct", "score"):
            found = np.asarray(getattr(model, method)(**new), float)
            assert_allclose(found, expected[method], atol=1e-10)
        if "std" in expected:
            assert_allclose(model.reconstruct(**new, return_std=True)[1], expected["std"])
    assert clone(model).get_params().keys() == model.get_params().keys()


NEW_ROWS = {name: new for name, _, _, new in combinations.cases(3)}


@pytest.mark.parametrize(
    ("version", "name"), [(v, case[0]) for v in (2, 3) for case in combinations.cases(v)]
)
def test_a_stored_combination_of_features_gives_all_its_outputs(name, version):
    path = Path(__file__).parent / "stored" / f"combinations_{version}" / name
    model = pickle.loads(path.with_suffix(".pkl").read_bytes())
    stored_again = pickle.loads(pickle.dumps(model))
    with np.load(path.with_suffix(".npz")) as expected:
        for opened in (model, stored_again):
            for key, found in combinations.outputs(opened, NEW_ROWS[name]).items():
                assert_allclose(found, expected[key], 1e-8, 1e-10, err_msg=key)


def test_every_kind_of_stored_object_is_in_a_stored_model():
    paths = Path(__file__).parent.glob("stored/*_3/*.pkl")
    states = [pickle.loads(path.read_bytes()).__getstate__() for path in paths]
    words = {leaf for leaf in leaves(states) if isinstance(leaf, str)}
    assert set(_CLASSES) - words == set()


def leaves(value):
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from leaves(item)
    else:
        yield value


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_the_state_is_plain_and_holds_no_training_data(estimator):
    state = clone(estimator).fit(table(997)[0], sample_weight=np.ones(997)).__getstate__()
    assert state["_format_version"] == 3
    for leaf in leaves(state):
        assert type(leaf) in (np.ndarray, np.float64, float, int, bool, str, type(None))
        assert 997 not in np.shape(leaf)
    assert len(pickle.dumps(state)) < 5000


def test_an_imputer_of_0_1_keeps_its_linear_model_and_has_no_implicit_bounds():
    path = Path(__file__).parent / "stored" / "version_1" / "WeightedLowRankImputer.pkl"
    model = pickle.loads(path.read_bytes())
    assert (model.local, model.local_, model.categorical_features) == (False, False, None)
    assert not model.is_categorical_.any()
    with np.load(path.with_suffix(".npz")) as stored:
        X = np.where(np.arange(9) == 0, np.nan, stored["X"])
        arguments = {"X": X, "weights": stored["weights"]}
    unbounded = model.reconstruct(**arguments)[:, 0]
    assert_allclose(model.transform(**arguments)[:, 0], np.minimum(unbounded, 2))


def test_a_later_format_is_refused():
    state = WeightedLowRank().__getstate__() | {"_format_version": 99}
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        WeightedLowRank().__setstate__(state)
