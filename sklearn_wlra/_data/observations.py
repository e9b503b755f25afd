"""The one validated description of the data that every method works from."""

from __future__ import annotations

import numbers
import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import issparse

from .._blocks.block import Block
from .._execution.executor import Blocks, LocalBlocks
from .._execution.threads import Pool
from .._optional import is_dask
from .._typing import Array, CheckedMatrix, MatrixLike, Unstored
from .containers import is_memory_map, to_matrix
from .labels import require_same_labels, warn_of_other_order
from .markers import markers_of
from .rewriting import Rewrite, as_table
from .sparse import warn_of_padding
from .table import Table

_MANY_ONES = 10
_GLANCE = 100_000  # entries that are enough to tell weights from data


@dataclass(frozen=True)
class Observations:
    """Data of a valid shape and type. Their values are checked as blocks are read."""

    table: Table
    rewrites: tuple[Rewrite, ...] = field(default=(), kw_only=True)  # of each block read

    @property
    def shape(self) -> tuple[int, int]:
        return self.table.values.shape

    @property
    def input_shape(self) -> tuple[int, int]:
        """The shape of the caller's container, whose columns may have been encoded."""
        return self.shape

    @property
    def dtype(self) -> type:
        """The precision of the results."""
        dtype = self.table.values.dtype
        return np.float32 if (dtype.kind, dtype.itemsize) == ("f", 4) else np.float64

    @property
    def is_weighted(self) -> bool:
        has_weights = self.table.weights is not None and not self.table.is_masked
        return has_weights or any(rewrite.reweights for rewrite in self.rewrites)

    @property
    def is_lazy(self) -> bool:
        return is_dask(self.table.values)

    @property
    def in_memory(self) -> bool:
        return not (self.is_lazy or is_memory_map(self.table.values))

    def replace(self, **changes: Any) -> Observations:
        return replace(self, table=replace(self.table, **changes))

    def take(self, rows: Array) -> Observations:
        """Return some of the samples."""
        table = self.table
        weights, sample_weight = table.weights, table.sample_weight
        if weights is not None and weights.shape[0] == self.shape[0]:
            weights = weights[rows]
        if sample_weight is not None:
            sample_weight = sample_weight[rows]
        return self.replace(
            values=table.values[rows],
            weights=weights,
            sample_weight=sample_weight,
            limits=None if table.limits is None else table.limits[:, rows],
            keys=None if table.keys is None else table.keys[rows],
        )

    def blocks(
        self, pool: Pool, *, transposed: bool = False, most_rows: int | None = None
    ) -> Blocks:
        """Return the raw row blocks of the data, or of their transpose."""
        if self.rewrites:
            *earlier, (rule, limit, _) = self.rewrites
            source = replace(self, rewrites=tuple(earlier))
            return source.blocks(pool, most_rows=min(most_rows or limit, limit)).map(rule)
        if self.is_lazy:
            from .dask_table import dask_blocks

            return dask_blocks(self.table, most_rows)
        table = self.table.T if transposed else self.table
        spans = LocalBlocks(table.spans(most_rows, self.in_memory), pool, self.in_memory)
        return spans.map(table.read)

    def whole(self) -> Block:
        """Return all the rows as one raw block. They must not be lazy."""
        block = self.table.read((0, self.shape[0]))
        for rewrite in self.rewrites:
            block = rewrite.rule(block)
        return block

    def lazily(self, rewrite: Rewrite) -> Observations:
        """Rewrite each block whenever it is read."""
        return replace(self, rewrites=(*self.rewrites, rewrite))

    def rewritten(self, rewrite: Rewrite, pool: Pool) -> Observations:
        """Rewrite the data: now if they are in memory, and otherwise lazily."""
        result = self.lazily(rewrite)
        return result.collected(result.blocks(pool))

    def collected(self, blocks: Blocks[Block]) -> Observations:
        """Keep the blocks that the rewrites give, if the data are in memory."""
        if not self.in_memory:
            return self
        reweights = any(rewrite.reweights for rewrite in self.rewrites)
        table = as_table(
            blocks.sum(lambda block: [block]), self.table, self.dtype, reweights
        )
        return replace(self, table=table, rewrites=())

    def looks_like_indicators(self) -> bool:
        """Tell whether sparse columns store nothing but ones, as one-hot columns do."""
        X = self.table.values
        if not issparse(X) or self.table.unstored_are_zeros:
            return False
        ones = np.bincount(X.indices[X.data == 1], minlength=X.shape[1])
        if not ones.any():
            return False
        stored = np.bincount(X.indices, minlength=X.shape[1])
        suspects = ones[(ones == stored) & (stored < X.shape[0])]
        # A rarely rated item can hold only ones by chance; a one-hot group fills rows.
        return bool(
            suspects.max(initial=0) >= _MANY_ONES or suspects.sum() >= X.shape[0] / 2
        )


def observe(
    X: MatrixLike,
    weights: MatrixLike = None,
    sample_weight: ArrayLike | None = None,
    *,
    missing_values: CheckedMatrix = np.nan,
    unstored: Unstored = "missing",
) -> Observations:
    """Validate the caller's containers, without changing them."""
    markers = markers_of(missing_values)
    values = _with_known_shape(to_matrix(X, "X", markers))
    _check_shape(values.shape)
    if unstored == "missing" and 0 not in markers.numbers:
        warn_of_padding(X, values)
    if weights is not None:
        weights = validate_weights(weights, X, values)
    if sample_weight is not None:
        warn_of_other_order(X, sample_weight)
        sample_weight = validate_sample_weight(sample_weight, values.shape[0])
    zeros = unstored == "zero" and 0 not in markers.numbers
    return Observations(Table(values, weights, sample_weight, markers.numbers, zeros))


def _with_known_shape(matrix: CheckedMatrix) -> Any:
    if is_dask(matrix) and np.isnan(matrix.shape).any():
        return matrix.copy().compute_chunk_sizes()
    return matrix


def _check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) > 2:
        raise ValueError(
            f"Expected a 2D array for X, got shape {shape}. Reshape to (len(X), -1), so "
            "that each sample is one row, and reshape the results back."
        )
    if len(shape) != 2:
        raise ValueError(
            f"Expected a 2D array for X, got shape {shape}. Reshape your data with "
            "X.reshape(1, -1) for one sample, or X.reshape(-1, 1) for one feature."
        )
    for size, noun in zip(shape, ("sample", "feature"), strict=True):
        if size == 0:
            raise ValueError(
                f"X has 0 {noun}(s) (shape={shape}) while a minimum of 1 is required."
            )


def validate_weights(weights: MatrixLike, container: MatrixLike, X: CheckedMatrix) -> Any:
    """Check the weights against the labels of the caller's container, and its values."""
    require_same_labels(container, weights)
    weights = _with_known_shape(to_matrix(weights, "weights"))
    n_samples, n_features = X.shape
    if weights.ndim == 1:
        raise ValueError(
            "1-D weights are ambiguous. Use weights[None, :] for one weight for each "
            "feature, weights[:, None] for one for each sample, or sample_weight."
        )
    if weights.shape not in (X.shape, (1, n_features), (n_samples, 1), (1, 1)):
        raise ValueError(
            f"weights has shape {weights.shape}, but must have the shape of X, "
            f"{X.shape}, or broadcast from {(1, n_features)} or {(n_samples, 1)}."
        )
    if is_dask(weights) and not (is_dask(X) and weights.shape[0] == n_samples):
        weights = to_matrix(weights.compute(), "weights")
    if issparse(weights) and weights.shape != X.shape:
        return weights.toarray()
    return weights


def validate_sample_weight(sample_weight: ArrayLike | None, n_samples: int) -> Array:
    if isinstance(sample_weight, numbers.Real):
        sample_weight = np.full(n_samples, sample_weight)
    given = to_matrix(sample_weight, "sample_weight")
    given = given.compute() if is_dask(given) else given
    sample_weight = np.asarray(np.ma.filled(given, 0), float)
    if sample_weight.shape != (n_samples,):
        raise ValueError(
            f"sample_weight has shape {sample_weight.shape}, but must be "
            f"{(n_samples,)}. Use weights for one weight for each entry."
        )
    if not 0 <= sample_weight.min() <= sample_weight.max() < np.inf:
        raise ValueError("sample_weight must be finite and not negative.")
    if not sample_weight.any():
        raise ValueError("Every sample_weight is zero; at least one must be positive.")
    return sample_weight


def positions(at: Any, shape: tuple[int, int]) -> tuple[Array, Array]:
    """Validate ``at=(rows, cols)``. They broadcast and may be negative, as in NumPy."""
    try:
        rows, columns = np.broadcast_arrays(*at)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "at must be a pair (rows, cols) of integer arrays of the same length."
        ) from error
    for index, size, name in ((rows, shape[0], "rows"), (columns, shape[1], "cols")):
        if index.size and index.dtype.kind not in "iu":
            raise ValueError(f"The {name} in at must be integers, not {index.dtype}.")
        if index.size and not -size <= int(index.min()) <= int(index.max()) < size:
            raise ValueError(f"The {name} in at are out of range for X of shape {shape}.")
        if (index == -1).any():
            warnings.warn(
                f"The {name} in at hold -1, which means the last one, as in NumPy. If it "
                "stands for an unknown label, as pandas' codes and get_indexer use it, "
                "leave those entries out.",
                stacklevel=3,
            )
    return rows.astype(np.intp) % shape[0], columns.astype(np.intp) % shape[1]


def looks_like_weights(y: object, observations: Observations) -> bool:
    """Tell whether ``y`` has the shape and signs of weights, and is not ``X``."""
    shape = getattr(y, "shape", None) or (np.shape(y) if isinstance(y, list) else None)
    if shape not in (observations.shape, (1, observations.shape[1])) or shape[1] == 1:
        return False
    try:
        given, values = map(_first_rows, (to_matrix(y, "y"), observations.table.values))
    except (TypeError, ValueError):
        return False
    if given.shape == values.shape:
        # A target for denoising is X, or X without its gaps.
        both = np.isfinite(given) & np.isfinite(values)
        is_one_hot = np.isin(given, (0, 1)).all() and (given.sum(axis=1) == 1).all()
        if is_one_hot or (both.any() and np.mean((given == values)[both]) > 0.99):
            return False
    return not (given < 0).any()


def _first_rows(matrix: CheckedMatrix) -> Array:
    """Return the first few rows, with NaN where none is stored."""
    head = matrix[: max(1, _GLANCE // matrix.shape[1])]
    head = head.compute() if is_dask(head) else head
    if not issparse(head):
        return np.ma.filled(head.astype(float), np.nan)
    head, dense = head.tocoo(), np.full(head.shape, np.nan)
    dense[head.row, head.col] = head.data
    return dense
