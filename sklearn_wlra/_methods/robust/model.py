"""The likelihood that gives outliers no weight. Rows are flagged independently."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._blocks.block import DENSE_ENTRIES, Block
from ..._blocks.terms import Dense
from ..._caching import cached_property
from ..._floats import SQUARABLE
from ..._model.probabilistic import (
    ProbabilisticModel,
    probabilistic_base,
    weights_and_features,
)
from ..._model.protocol import Conditional, Filtered, Wrapper
from ..._storing import stored
from ..._typing import Array
from .mixture import ResidualMixture
from .start import FAR

_MOST_STEPS = 12
# One outlier makes its whole row look wrong, so a step flags only those near the worst.
_NEAR_WORST = 0.6
# With a larger share of flags, a row is tried again from none. It gains up to 6%.
_SUSPECT_SHARE = 0.3
# With more still, the rest of the row is flagged too. It gains up to 13% if rows are bad.
_CORRUPT_SHARE = 0.6


class _Residuals(NamedTuple):
    """Leave-one-out residuals, shaped like a block's stored values."""

    is_flagged: Array
    z: Array  # their size, in standard deviations
    stds: Array


@stored("robust")
@dataclass(eq=False)
class Robust(Wrapper):
    """Its arrays have shape (n_features,)."""

    mixture: ResidualMixture
    deviation: Array  # of the clean values
    least_noise: Array  # a smaller residual makes no outlier
    has_cluster: Array  # if so, a far value may be true, and does not start out flagged

    def condition(self, block: Block) -> Conditional:
        block = block.spelled_out()
        return WithoutOutliers(self, block, self._flag(block))

    def most_rows(self, has_zeros: bool) -> int:
        most_rows = super().most_rows(has_zeros)
        spelled_out = max(1, DENSE_ENTRIES // len(self.deviation))
        return min(most_rows, spelled_out) if has_zeros else most_rows

    @cached_property
    def _floored(self) -> ProbabilisticModel:
        least = np.minimum(self.least_noise, SQUARABLE**0.5) ** 2
        return probabilistic_base(self).with_least_noise(least)

    @cached_property
    def _thresholds(self) -> tuple[Array, Array]:
        return self.mixture.thresholds()

    def _flag(self, block: Block) -> _Residuals:
        entries, base = block.entries, self._floored
        signal = np.where(self.has_cluster, np.inf, base.signal_variances)
        variances = entries.by_column(signal) + base.noise(*weights_and_features(entries))
        found = self._iterate(block, np.square(entries.values) > FAR**2 * variances)
        # A row that is far out as a whole may agree with itself.
        n_flags = entries.reduce_rows(np.add, found.is_flagged)
        rows = np.flatnonzero(n_flags > _SUSPECT_SHARE * block.counts)
        if len(rows):
            part, at = block.take(rows), entries.places(rows)
            again = self._iterate(part, np.zeros(part.entries.values.shape, bool))
            n_again = part.entries.reduce_rows(np.add, again.is_flagged)
            is_better = n_again < n_flags[rows]
            n_flags[rows[is_better]] = n_again[is_better]
            for whole, own in zip(found, again, strict=True):
                whole[at] = np.where(part.entries.by_row(is_better), own, whole[at])
        is_corrupt = (n_flags > _CORRUPT_SHARE * block.counts) & (n_flags > 2)
        return found._replace(is_flagged=found.is_flagged | entries.by_row(is_corrupt))

    def _iterate(self, block: Block, is_flagged: Array) -> _Residuals:
        """Flag and unflag until nothing changes, in the rows where something did."""
        found = _Residuals(
            is_flagged, np.empty(is_flagged.shape), np.empty(is_flagged.shape)
        )
        rows, part = np.arange(block.shape[0]), block
        for left in range(_MOST_STEPS, 0, -1):
            at, entries = block.entries.places(rows), part.entries
            old = found.is_flagged[at]
            found.z[at], found.stds[at] = z, stds = self._residuals(part, old)
            is_out = z > self._thresholds[1].min()
            contrasts = (entries.by_column(self.deviation) / stds)[is_out]
            is_out[is_out] = z[is_out] > np.interp(contrasts, *self._thresholds)
            worst = entries.by_row(entries.reduce_rows(np.maximum, z * (is_out & ~old)))
            new = is_out & (old | (z >= _NEAR_WORST * worst))
            if left <= _MOST_STEPS // 2:  # two entries can take turns for ever
                new |= old
            found.is_flagged[at] = new
            rows = rows[entries.reduce_rows(np.add, new != old) > 0]
            if not len(rows):
                break
            part = block.take(rows)
        return found

    def _residuals(self, block: Block, is_flagged: Array) -> tuple[Array, Array]:
        entries, base = block.entries, self._floored
        errors, signal = base.condition(block.without(is_flagged)).cavity(
            entries, is_flagged
        )
        stds = base.measurement_std(signal, *weights_and_features(entries))
        z = np.abs(errors) / stds
        return z * entries.observed if isinstance(entries, Dense) else z, stds


class WithoutOutliers(Filtered):
    """Its arrays have a value for each observed entry in turn."""

    model: Robust

    def __init__(self, model: Robust, block: Block, found: _Residuals) -> None:
        super().__init__(model, block, found.is_flagged)
        self._found = found

    @cached_property
    def residuals(self) -> _Residuals:
        return _Residuals(*map(self.block.listed, self._found))

    @property
    def contrasts(self) -> Array:
        return self.entries.by_column(self.model.deviation) / self.residuals.stds

    def log_densities(self, groups: Array | None = None) -> Array:
        _, z, stds = self.residuals
        # The flags rest on the base alone, and leave out one feature at a time.
        if groups is not None or self.model.inner is not self.model.base:
            z = np.abs(self.left_out(groups).errors) / stds
        return self.model.mixture.log_density(z, self.contrasts) - np.log(stds)


def outlier_probabilities(conditional: Conditional) -> Array:
    """Return the probability that each entry is an outlier, with NaN at the gaps."""
    rows = conditional.find(WithoutOutliers)
    is_flagged, z, _ = rows.residuals
    own = rows.model.mixture.probability(z, rows.contrasts)
    out, pattern = np.full(rows.block.shape, np.nan), rows.entries.pattern
    # The rest of a corrupt row is flagged whatever its own residuals are.
    out[pattern.row_numbers(), pattern.indices] = np.where(
        is_flagged & (own < 0.5), 1 - own, own
    )
    return out
