"""A pilot fit on a sample of a tall table, which leaves little to do on all its rows.

The start, the search for the best minimum and the search for the rank need only enough
entries of each feature, however many rows there are.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._data.sampling import sample_rows
from .preparation import Prepared, summary_of

# Entries of a typical feature in the sample. A component that it misses has about
# sqrt(n_features / entries) of the noise variance, which hardly changes a prediction.
_FEWEST_ENTRIES, _ENTRIES_PER_FEATURE = 4000, 80
_START_SHARE = 0.4  # of that is enough where the rank is given
_MOST_SHARE = 0.2  # of the rows; a larger sample saves too little
_LARGEST = 2**24  # entries of the sample, which is dense and in memory


def pilot_of(prepared: Prepared) -> Prepared | None:
    """Return a sample in the same units, if the table is tall enough.

    With a numeric ``alpha``, its rows are weighted so that the ridge means the same.
    """
    summary, settings = prepared.summary, prepared.settings
    n_features = prepared.observations.shape[1]
    density = summary.n_observed / summary.n_samples / n_features
    size = int(max(_FEWEST_ENTRIES, _ENTRIES_PER_FEATURE * n_features) / density)
    is_worth_it = size < _MOST_SHARE * summary.n_samples and size * n_features < min(
        _LARGEST, summary.n_stored
    )
    if not (is_worth_it and isinstance(settings.init, str) and settings.init == "auto"):
        return None
    if not settings.is_variational:
        size = int(_START_SHARE * size)
    rows = sample_rows(prepared.observations, summary, size, prepared.pool)
    if not settings.is_variational:
        copies = rows.table.sample_weight
        copies = np.ones(rows.shape[0]) if copies is None else copies
        rows = rows.replace(
            sample_weight=copies * summary.total_sample_weight / copies.sum()
        )
    return replace(prepared, observations=rows, summary=summary_of(rows, prepared.pool))
