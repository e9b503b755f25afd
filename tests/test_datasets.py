import numpy as np
import pytest
from numpy.testing import assert_array_equal

from sklearn_wlra.datasets import make_weighted_low_rank


@pytest.mark.parametrize("missing", [0.5, 0.96])
@pytest.mark.parametrize("pattern", ["random", "banded", "power_law"])
def test_the_draw_is_as_described(pattern, missing):
    options = {
        "missing": missing,
        "pattern": pattern,
        "weight_spread": 4,
        "random_state": 0,
    }
    X, W, (B, A) = make_weighted_low_rank(400, 100, noise=0.3, **options)
    assert np.isnan(X).mean() == pytest.approx(missing)
    assert_array_equal(np.isnan(X), W == 0)
    assert np.log10(W.max() / W[W > 0].min()) == pytest.approx(4, abs=0.1)
    assert np.nanstd((X - B @ A) * np.sqrt(W)) == pytest.approx(0.3, rel=0.1)
    stored = make_weighted_low_rank(400, 100, noise=0.3, sparse=True, **options)
    assert_array_equal(stored[0].toarray(), np.nan_to_num(X))
    assert_array_equal(stored[1].toarray(), W)


def test_the_patterns_differ_as_described():
    def observed(pattern):
        return make_weighted_low_rank(
            400, 100, missing=0.9, pattern=pattern, random_state=0
        )[1]

    assert (np.abs(np.diff(observed("banded"))).sum(axis=1) <= 2).all()
    assert (
        observed("power_law").sum(axis=1).max() > 3 * observed("random").sum(axis=1).max()
    )


def test_a_bad_argument_is_named():
    with pytest.raises(ValueError, match="pattern"):
        make_weighted_low_rank(pattern="blocks")
