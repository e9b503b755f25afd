"""Giving the gaps of raw blocks their limits."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..._blocks.block import DENSE_ENTRIES, Block
from ..._data.rewriting import Rewrite
from ..._typing import Array


def marking(detection_limits: Array, bounds: Array) -> Rewrite:
    """Put each gap below its feature's limit, unless that is infinite or it has its own.

    Every interval is then cut to ``bounds``, of shape (2, n_features), where they overlap.
    """
    most_rows = max(1, DENSE_ENTRIES // len(detection_limits))
    return Rewrite(partial(_marked, detection_limits, bounds), most_rows)


def _marked(detection_limits: Array, bounds: Array, raw: Block) -> Block:
    limits = np.empty((2, *raw.shape))
    limits[0], limits[1] = (
        -np.inf,
        np.where(raw.weights_at(None) > 0, np.inf, detection_limits),
    )
    if raw.limits is not None:
        limits = np.where(np.isfinite(raw.limits).any(axis=0), raw.limits, limits)
    cut = np.array([np.maximum(limits[0], bounds[0]), np.minimum(limits[1], bounds[1])])
    is_cut = np.isfinite(limits).any(axis=0) & (cut[0] < cut[1])
    return replace(raw, limits=np.where(is_cut, cut, limits))
