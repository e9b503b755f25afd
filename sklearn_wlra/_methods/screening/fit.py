"""Noting which values are ordinary."""

from __future__ import annotations

import numpy as np

from ..._blocks.ranges import OrdinaryRange, Ranges
from ..._fitting.preparation import Prepared
from ..._model.standardised import Standardised
from .model import Screened


def screened(prepared: Prepared, model: Standardised, ranges: Ranges) -> Standardised:
    units, typical = model.units, np.ones(len(ranges.lowest))
    if model.typical_weights is not None:
        typical = model.typical_weights * units.weight_factor
    ordinary = model.inner.widened(
        OrdinaryRange.of(prepared.summary.statistics, ranges, units)
    )
    return model.wrapped(lambda inner: Screened(inner, ordinary, typical))
