"""Warnings for sparse input, whose unstored entries scikit-learn's NMF takes for zeros."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy.sparse import issparse

from ..._fitting.diagnosis import misread_input, undetermined_gaps
from ..._fitting.preparation import Prepared
from ..._typing import CheckedMatrix

_GLANCE = 1000  # rows
_IF_ZEROS = 'Unstored entries are read as missing: pass unstored="zero" if they are zeros.'


def _has_unit_rows(X: CheckedMatrix) -> bool:
    """Tell whether the rows were normalised, which takes the unstored for zeros."""
    head = abs(X[:_GLANCE].astype(float))
    is_used = np.diff(head.indptr) > 0
    sums = (np.ravel(head.power(p).sum(axis=1))[is_used] for p in (1, 2))
    return bool(is_used.any()) and any(np.allclose(total, 1) for total in sums)


def warnings_for(prepared: Prepared, symptom: str | None) -> Iterator[Warning]:
    X, are_zeros = prepared.observations.table.values, prepared.settings.unstored == "zero"
    may_be_zeros = issparse(X) and not are_zeros and X.nnz < math.prod(X.shape)
    misread = list(misread_input(prepared))
    if may_be_zeros and not misread and _has_unit_rows(X):
        yield UserWarning(
            f"The rows of sparse X have a norm of 1, as in TF-IDF. {_IF_ZEROS}"
        )
    yield from misread
    yield from undetermined_gaps(
        prepared, False, symptom, _IF_ZEROS if may_be_zeros else None
    )
