"""The local models' left-out predictions, against hiding each entry from its row."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import hide

from sklearn_wlra import WeightedLowRankImputer
from sklearn_wlra._data.table import Table
from sklearn_wlra._methods.local.model import Local


def curved(n_rows, n_features):
    """Return positive, skewed features along a curve, and one that is constant."""
    rng = np.random.default_rng(0)
    angles = rng.uniform(0, 5, (n_rows, 1)) + rng.uniform(0, 6, n_features)
    X = np.exp(np.sin(angles * rng.uniform(1, 2, n_features)))
    X *= rng.lognormal(0, 0.05, X.shape)
    X[:, 1] = 3
    return hide(X, 0.15)[0]


@pytest.mark.parametrize("n_features", [9, 90], ids=["one tree", "patches"])
def test_the_closed_form_equals_hiding(n_features):
    X = curved(150, n_features)
    model = WeightedLowRankImputer(local=True).fit(X)._model
    local, rows = model.find(Local), X[:8].copy()
    assert local.linear_weight < 0.9
    rows[0] = np.nanmean(X, axis=0)  # no gap
    rows[1, 2:-1] = np.nan  # so few entries that clusters spill from the beam
    rows[2, 3] = 1e6  # far, unless this entry is the one left out
    rows[3] = np.nan
    block = model.standardise(Table(rows).read((0, len(rows))))
    conditional = local.condition(block)
    everything = np.arange(len(conditional.entries.values))
    for groups in (None, np.sqrt(np.arange(n_features)).astype(int)):
        found = conditional.left_out(groups, with_std=True)
        expected = conditional._by_hiding(everything, groups, True)
        assert_allclose(found.errors, expected.errors, rtol=1e-6, atol=1e-7)
        assert_allclose(found.stds, expected.stds, rtol=1e-6)
