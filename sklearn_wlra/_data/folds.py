"""Splits for cross-validation: held-out entries, or held-out rows."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._blocks.block import DENSE_ENTRIES, Block
from .._execution.threads import Pool
from .._memory import require
from .._typing import Array
from .containers import to_matrix
from .observations import Observations
from .table import Table

_BYTES_PER_ENTRY = 60.0  # for its position, value, weight and fold, and one split


class Split(NamedTuple):
    train: Observations
    test: Observations
    by_rows: bool


@dataclass(frozen=True)
class _EntryList:
    """The observed entries, row after row."""

    source: Observations
    rows: Array
    columns: Array
    values: Array
    weights: Array | None

    @classmethod
    def of(cls, observations: Observations, pool: Pool) -> _EntryList:
        most_rows = None
        if observations.table.unstored_are_zeros:
            n_samples, n_features = observations.shape
            require(
                _BYTES_PER_ENTRY * n_samples * n_features,
                'Holding out entries with unstored="zero"',
                "Pass a splitter of rows as cv, such as KFold(5).",
            )
            most_rows = max(1, DENSE_ENTRIES // n_features)
        pieces = observations.blocks(pool, most_rows=most_rows).sum(_list_entries)
        rows, columns, values, weights = map(np.concatenate, zip(*pieces, strict=True))
        values = values.astype(observations.dtype, copy=False)
        weighted = observations.is_weighted
        return cls(observations, rows, columns, values, weights if weighted else None)

    def _subset(self, keep: Array) -> Observations:
        shape = self.source.shape
        indptr = np.searchsorted(self.rows[keep], np.arange(shape[0] + 1))
        values, weights = (
            None
            if data is None
            else sparse.csr_array((data[keep], self.columns[keep], indptr), shape=shape)
            for data in (self.values, self.weights)
        )
        return Observations(Table(values, weights, self.source.table.sample_weight))

    def split(self, held_out: Array) -> Split:
        if held_out.all() or not held_out.any():
            raise ValueError(
                "Each fold of cv must hold out some observed entries and leave some. X "
                f"has {len(held_out)} observed entries in {self.source.shape[0]} samples."
            )
        return Split(self._subset(~held_out), self._subset(held_out), False)


def _list_entries(block: Block) -> list[tuple[Array, ...]]:
    entries = block.spelled_out().entries.to_sparse()
    rows = entries.pattern.row_numbers() + block.start
    return [(rows, entries.pattern.indices, entries.values, entries.entry_weights())]


def assign_folds(
    rows: Array, columns: Array, n_folds: int, rng: np.random.Generator
) -> Array:
    """Deal each row's entries out over the folds; -1 is never held out.

    Every row and every column keeps an entry in training, whichever fold is held out.
    """
    order = np.argsort(rows + rng.random(len(rows)), kind="stable")
    folds = np.empty(len(rows), np.int32)
    folds[order] = np.arange(len(rows)) % n_folds
    for lines in (rows, columns):
        size = lines.max() + 1
        lowest, highest = np.full(size, n_folds, np.int32), np.full(size, -1, np.int32)
        np.minimum.at(lowest, lines, folds)
        np.maximum.at(highest, lines, folds)
        some_entry = np.zeros(size, np.intp)
        some_entry[lines] = np.arange(len(lines))
        folds[some_entry[lowest == highest]] = -1
    return folds


def _is_row_split(item: Any) -> bool:
    is_pair = isinstance(item, tuple | list) and len(item) == 2
    return (
        is_pair
        and all(np.ndim(part) == 1 for part in item)
        and (isinstance(item, tuple) or np.asarray(item[0]).dtype != bool)
    )


def _held_out_by(mask: Any, entries: _EntryList) -> Array:
    if not sparse.issparse(mask):
        mask = np.asarray(mask)
    if mask.dtype != bool or mask.shape != entries.source.shape:
        raise ValueError(
            "Each item of cv must be a (train, test) pair of row numbers, or a boolean "
            f"hold-out mask of shape {entries.source.shape}. Got {mask.dtype} of shape "
            f"{mask.shape}."
        )
    return np.asarray(to_matrix(mask, "cv")[entries.rows, entries.columns]).ravel()


def _by_rows(observations: Observations, item: Any) -> Split:
    train, test = (observations.take(np.asarray(rows)) for rows in item)
    return Split(train, test, True)


def splits(
    observations: Observations,
    cv: Any,
    y: object,
    groups: Any,
    rng: np.random.Generator,
    pool: Pool,
) -> list[Callable[[], Split]]:
    """Return a maker of each split, since a split holds a copy of the data."""
    listed = cache(partial(_EntryList.of, observations, pool))
    if isinstance(cv, numbers.Integral):
        folds = assign_folds(listed().rows, listed().columns, int(cv), rng)
        used = np.unique(folds[folds >= 0])
        if not len(used):
            n_samples, n_features = observations.shape
            raise ValueError(
                "No entry can be held out without emptying its row or feature: X has "
                f"n_samples={n_samples} and n_features={n_features}."
            )
        return [partial(lambda fold: listed().split(folds == fold), fold) for fold in used]
    if hasattr(cv, "split"):
        given = () if y is None and groups is None else (y, groups)
        cv = cv.split(np.empty((observations.shape[0], 0)), *given)
    return [
        partial(_by_rows, observations, item)
        if _is_row_split(item)
        else partial(listed().split, _held_out_by(item, listed()))
        for item in cv
    ]
