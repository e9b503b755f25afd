"""A program written against any release keeps working, and keeps its results."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from stored import release

from sklearn_wlra import WeightedLowRankImputer

RECORDS = {path.name: path for path in Path(__file__).parent.glob("stored/release_*_*")}
SIGNATURES = {
    name: json.loads((path / "signatures.json").read_text())
    for name, path in sorted(RECORDS.items())
}
RESULTS = {name: dict(np.load(RECORDS[name] / "results.npz")) for name in SIGNATURES}
FITS = {name: fit for name, *fit in release.fits()}


@pytest.mark.parametrize("record", SIGNATURES)
def test_every_call_is_still_accepted_with_the_same_defaults(record):
    signatures = release.signatures()
    for path, then in SIGNATURES[record].items():
        now = signatures[path]
        positional = [parameter for parameter in then if parameter[1] != "KEYWORD_ONLY"]
        leading = [p for p in now if p[1] != "KEYWORD_ONLY"][: len(positional)]
        assert leading == positional, path
        assert [parameter for parameter in then if parameter not in now] == [], path
        assert [p for p in now if p not in then and p[2] == "required"] == [], path


@pytest.mark.parametrize("name", FITS)
def test_a_fit_with_a_minimum_keeps_its_results(name):
    records = [record for record in RESULTS.values() if f"{name}.score" in record]
    assert records
    for key, found in release.results(*FITS[name]).items():
        # A relative fall of 1e-9 ends a fit, which fixes the factors to about its root.
        tolerance = 1e-8 if key == "objective_" else 1e-4
        for expected in (record[f"{name}.{key}"] for record in records):
            atol = tolerance * np.abs(expected).max()
            assert_allclose(found, expected, 0, atol, err_msg=key)


@pytest.mark.parametrize("name", release.TABLES)
def test_the_self_tuning_fit_gets_no_worse(name):
    error = release.imputation_error(WeightedLowRankImputer(), name)
    assert error <= 1.005 * min(record[name] for record in RESULTS.values())
