"""Dask arrays as tables, one for each chunk of rows. Only Dask input imports this."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import dask
import dask.array as da
import numpy as np
from scipy import sparse

from .._blocks.block import Block
from .._execution.dask_executor import DaskBlocks
from .._typing import CheckedMatrix
from .containers import to_matrix
from .table import Table


def dask_blocks(table: Table, most_rows: int | None) -> DaskBlocks:
    """Describe how each worker reads its chunks. Nothing is computed."""
    lengths = table.values.chunks[0]
    starts = np.cumsum((0, *lengths)).tolist()
    options = dask.delayed(Table)(
        None,
        None,
        None,
        table.markers,
        table.unstored_are_zeros,
        is_masked=table.is_masked,
    )
    values, weights, sample_weights = (
        _row_chunks(array, lengths)
        for array in (table.values, table.weights, table.sample_weight)
    )
    kept = [i for i, length in enumerate(lengths) if length]
    partitions = [
        dask.delayed(_read)(
            options, starts[i], most_rows, values[i], weights[i], sample_weights[i]
        )
        for i in kept
    ]
    entry_bytes = 9 if table.weights is None else 16  # a value, and a mask or a weight
    n_bytes = entry_bytes * float(table.values.size)
    return DaskBlocks(partitions, [lengths[i] for i in kept], n_bytes=n_bytes)


def _row_chunks(array: CheckedMatrix, lengths: tuple[int, ...]) -> list[CheckedMatrix]:
    """Return, for each chunk of rows, the pieces of ``array`` that lie side by side."""
    if array is None:
        return [None] * len(lengths)
    if array.shape[0] != sum(lengths):  # one row, to be broadcast
        return [[array]] * len(lengths)
    if not isinstance(array, da.Array):
        ends = np.cumsum(lengths)
        return [[array[end - n : end]] for n, end in zip(lengths, ends, strict=True)]
    if array.chunks[0] != lengths:
        array = array.rechunk({0: lengths})
    return array.to_delayed().reshape(len(lengths), -1).tolist()


def _join(pieces: list[CheckedMatrix] | None, name: str) -> Any:
    if pieces is None:
        return None
    pieces = [to_matrix(piece, name) for piece in pieces]
    if len(pieces) == 1:
        return pieces[0]
    if sparse.issparse(pieces[0]):
        return to_matrix(sparse.hstack(pieces, format="csr"), name)
    return np.ma.hstack(pieces)


def _read(
    options: Table,
    first_row: int,
    most_rows: int | None,
    values: list[CheckedMatrix],
    weights: list[CheckedMatrix] | None,
    sample_weight: list[CheckedMatrix] | None,
) -> list[Block]:
    table = replace(
        options,
        values=_join(values, "X"),
        weights=_join(weights, "weights"),
        sample_weight=None if sample_weight is None else sample_weight[0],
        first_row=first_row,
    )
    return [table.read(span) for span in table.spans(most_rows)]
