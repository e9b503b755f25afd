"""Warnings about what the data leave undetermined."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .preparation import Prepared


def undetermined(prepared: Prepared, surplus_rank: bool) -> Iterator[str]:
    """Yield one message for each kind of trouble."""
    summary, settings = prepared.summary, prepared.settings
    if prepared.observations.looks_like_indicators():
        yield (
            "Sparse X looks like it has indicator columns, which store only ones. "
            'Unstored entries are read as missing: pass unstored="zero" if they are zeros.'
        )
    if summary.n_groups > 1 and settings.missing_weight == 0:
        yield (
            f"The features fall into {summary.n_groups} disconnected groups that no row "
            "observes together, so values across the groups are not determined."
        )
    if not prepared.settings.is_unpenalised or summary.is_complete:
        return
    rank, counts = int(settings.n_components), summary.feature_counts
    row_unknowns = rank + (settings.center == "both")
    feature_unknowns = rank + bool(settings.center)
    short_rows = int(summary.row_lengths[1:row_unknowns].sum())
    short_features = np.count_nonzero((counts > 0) & (counts < feature_unknowns))
    n_rows, n_features = int(summary.row_lengths[1:].sum()), np.count_nonzero(counts)
    freedom = n_rows * row_unknowns + (n_features - row_unknowns) * feature_unknowns
    if short_rows or short_features:
        short = [(short_rows, "rows"), (short_features, "features")]
        yield (
            " and ".join(f"{count} {noun}" for count, noun in short if count)
            + f" have fewer observed entries than a fit of rank {rank} needs, so their "
            "gaps are not determined and get the minimum-norm solution. Set alpha > 0 "
            'or alpha="auto", or lower n_components.'
        )
    elif summary.n_observed < n_rows * n_features and (
        surplus_rank or summary.n_observed < freedom
    ):
        yield (
            f"Rank {rank} is more than the observed entries need, so the gaps are not "
            'determined. Set alpha > 0 or alpha="auto", or lower n_components.'
        )
