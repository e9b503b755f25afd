"""Warnings about what the data leave undetermined, or what was probably not meant."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .._typing import Array
from .._warnings import UndeterminedGapsWarning
from .preparation import Prepared

# Fractional sample weights whose mean is further than this factor from 1 are no counts.
_MEAN_WEIGHT_RANGE = 3.0
# Of the gaps. Most real tables have a few short rows, whose minimum-norm fills do no harm.
_NOTABLE_SHARE = 0.03
# Relative to a total. The squares add up to 1 + 1 / n for a total of n equal parts.
_ROUNDED_TOTAL, _SPREAD_TOTAL = 1e-3, 1.3


def misread_input(prepared: Prepared) -> Iterator[Warning]:
    if prepared.observations.looks_like_indicators():
        yield UserWarning(
            "Sparse X looks like it has indicator columns, which store only ones. "
            'Unstored entries are read as missing: pass unstored="zero" if they are zeros.'
        )
    counts = prepared.observations.table.sample_weight
    if prepared.settings.is_variational and counts is not None and (counts % 1).any():
        mean = counts[counts > 0].mean()
        if not 1 / _MEAN_WEIGHT_RANGE < mean < _MEAN_WEIGHT_RANGE:
            yield UserWarning(
                f'With alpha="auto", sample_weight holds counts: these {len(counts):,} '
                f"rows count as {counts.sum():,.6g}, which decides the rank and the width "
                "of the intervals. If the weights are only relative, divide them by "
                "their mean."
            )


def row_of_totals(prepared: Prepared, is_number: Array) -> Iterator[Warning]:
    """Look for features whose greatest value is the sum of many smaller ones."""
    statistics, highest = prepared.summary.statistics, prepared.ranges.highest
    at = is_number & (prepared.ranges.lowest >= 0) & (statistics.std > 0) & (highest > 0)
    mean, std = statistics.mean[at] / highest[at], statistics.std[at] / highest[at]
    sums, squares = statistics.mass[at] * [mean, mean**2 + std**2]
    count = np.count_nonzero(
        (np.abs(sums - 2) < _ROUNDED_TOTAL) & (squares < _SPREAD_TOTAL)
    )
    if count >= max(2, at.sum() / 2):
        yield UserWarning(
            f"X seems to have a row of totals: in {count} features, the greatest value is "
            "the sum of all the others. It distorts the fills, so drop that row."
        )


def _too_few_entries(prepared: Prepared, surplus_rank: bool) -> Iterator[str]:
    summary, settings = prepared.summary, prepared.settings
    rank, counts = int(settings.n_components), summary.feature_counts
    row_unknowns = rank + (settings.center == "both")
    feature_unknowns = rank + bool(settings.center)
    short_rows = int(summary.row_lengths[1:row_unknowns].sum())
    is_short = (counts > 0) & (counts < feature_unknowns)
    n_rows, n_features = int(summary.row_lengths[1:].sum()), int(np.count_nonzero(counts))
    freedom = n_rows * row_unknowns + (n_features - row_unknowns) * feature_unknowns
    row_gaps = summary.row_lengths[1:row_unknowns] @ (
        n_features - np.arange(1.0, row_unknowns)[: len(counts)]
    )
    feature_gaps = np.sum(n_rows - counts[is_short], dtype=float)
    n_gaps = n_rows * n_features - summary.n_observed
    if row_gaps + feature_gaps > _NOTABLE_SHARE * n_gaps:
        short = [(short_rows, "rows"), (is_short.sum(), "features")]
        yield (
            " and ".join(f"{count} {noun}" for count, noun in short if count)
            + f" have fewer observed entries than a fit of rank {rank} needs"
            + settings.short_row_fate
        )
    elif n_gaps and (surplus_rank or summary.n_observed < freedom):
        yield f"Rank {rank} is more than the observed entries need."


def has_too_few_entries(prepared: Prepared) -> bool:
    """Tell whether the counts alone show that the gaps are not determined."""
    return prepared.settings.is_unpenalised and any(_too_few_entries(prepared, False))


def undetermined_gaps(
    prepared: Prepared,
    surplus_rank: bool = False,
    symptom: str | None = None,
    hint: str | None = None,
) -> Iterator[Warning]:
    """Yield one warning, with all its reasons, if the gaps are not determined.

    A ``hint`` at another reading of the input comes first.
    """
    summary, settings = prepared.summary, prepared.settings
    reasons = [symptom] if symptom else []
    if settings.is_unpenalised and not summary.is_complete:
        reasons += _too_few_entries(prepared, surplus_rank)
    if reasons:
        reasons.append(settings.undetermined_advice)
    if summary.n_groups > 1 and settings.missing_weight == 0:
        reasons.append(
            f"The features fall into {summary.n_groups} disconnected groups that no row "
            "observes together, so nothing ties the values across the groups."
        )
    if reasons:
        parts = "The gaps are not determined by the data.", hint, *reasons
        yield UndeterminedGapsWarning(" ".join(filter(None, parts)))
