"""Stopping a small fit once it is known that its gaps are not determined.

Its minimum is then of no use, and takes the longest to find. This holds for scattered gaps
only: on the way to a good minimum, banded or weighted problems pass through poor ones.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._blocks.block import Block
from ..._caching import cached_property
from ..._fitting.diagnosis import has_too_few_entries
from ..._fitting.preparation import Prepared
from ..._objective.problem import Point
from ..._objective.rows import Solved
from ..._parameters import is_auto
from ..._typing import Array
from .gap_check import SUSPECT_SIZE, Reference, reference_of
from .search.routes import EVERYDAY

_MARGIN = 1.1  # on the gaps' size, which further iterations may still lower a little
_CLUSTERED = 1.5  # times the largest eigenvalue that independent gaps would have


def may_stop_early(prepared: Prepared) -> bool:
    settings, data = prepared.settings, prepared.data
    copies = prepared.observations.table.sample_weight
    return (
        all(map(is_auto, (settings.solver, settings.init, settings.tol)))
        and settings.n_init == 1
        and settings.rank is not None
        and settings.missing_weight == 0
        and data.n_stored * int(settings.n_components) < EVERYDAY
        and data.is_dense
        and not (data.is_weighted or data.has_zeros or prepared.summary.is_complete)
        and (copies is None or bool((copies == 1).all()))
    )


def _observed(block: Block) -> Array:
    return block.entries.to_dense().observed


def _gap_squares(solved: Solved, reference: Reference, transposed: bool) -> float:
    at = (solved.block.span, None) if transposed else slice(None)
    deviations = (solved.U @ solved.V.T - reference.means[at]) * reference.factors[at]
    deviations *= ~_observed(solved.block)
    return float(np.vdot(deviations, deviations))


@dataclass(eq=False)
class EarlyStop:
    """The `GapTest` of one fit. ``warns`` is the full test, which costs several passes."""

    prepared: Prepared
    warns: Callable[[Point], bool]

    @cached_property
    def _reference(self) -> Reference | None:
        return reference_of(self.prepared)

    @cached_property
    def _is_scattered(self) -> bool:
        """Compare the gaps' covariance with the Marchenko-Pastur edge."""
        observed = np.vstack(self.prepared.data.rows.sum(lambda block: [_observed(block)]))
        centred = observed - observed.mean(axis=0)
        covariance = centred.T @ centred
        edge = (1 + np.sqrt(len(covariance) / len(centred))) ** 2
        largest = np.linalg.eigvalsh(covariance)[-1]
        return bool(largest <= _CLUSTERED * edge * covariance.diagonal().max())

    def suspects(self, point: Point) -> bool:
        if (reference := self._reference) is None:
            return False
        squares = point.solved.sum(_gap_squares, reference, self.prepared.transposed)
        return squares > _MARGIN * SUSPECT_SIZE * reference.n_gaps and self._is_scattered

    def confirms(self, point: Point) -> bool:
        if has_too_few_entries(self.prepared) and self._is_scattered:
            return True
        return self.suspects(point) and self.warns(point)
