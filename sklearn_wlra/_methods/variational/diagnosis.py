"""What a variational fit has to warn of."""

from __future__ import annotations

import numpy as np

from ..._fitting.preparation import Prepared
from ..._typing import Array
from ..._warnings import UndeterminedGapsWarning
from .alignment import MOST_FEATURES, gap_variances
from .posterior import BayesProblem, Posterior

_UNDETERMINED = 0.15  # of the features' variance
_BANDS = "The gaps lie in bands: each row sees only a narrow run of the features."


def stalled_on_bands(prepared: Prepared) -> Warning:
    reason = 'is only used with solver="auto"'
    if prepared.settings.solver == "auto":
        reason = "would take too long for a table of this size"
    return UndeterminedGapsWarning(
        f"{_BANDS} The fit may stall there, with values far from a row's entries that are "
        f"far off. Variable projection does not stall, but {reason}. If you know the "
        "rank, compare with WeightedLowRank(n_components)."
    )


def review_alignment(
    bayes: BayesProblem, state: Posterior
) -> tuple[Array | float, list[Warning]]:
    """Return the factor by which banded gaps widen the variances, and any warning."""
    active = bayes.active
    if len(active) > MOST_FEATURES or not state.factor[:, 0].any():
        return 1.0, []
    of_scores, of_loadings = (part[active] for part in gap_variances(bayes, state))
    noise = 1 / (state.precision[active] * bayes.mean_weights)
    widening = np.ones(len(active))
    # No fill is less certain than two draws of its feature are from each other.
    widening[active] += np.minimum(of_loadings, 2 * bayes.sizes**2) / (of_scores + noise)
    if np.minimum(of_loadings / bayes.sizes**2, 1).mean() < _UNDETERMINED:
        return widening, []
    message = (
        f"The gaps are not determined by the data. {_BANDS} The runs overlap too little "
        f"to tie {bayes.problem.rank(state.factor)} components together, so values far "
        "from a row's entries may be far off."
    )
    return widening, [UndeterminedGapsWarning(message)]


def capped_by_memory(rank: int) -> Warning:
    return UserWarning(
        f'With alpha="auto", free memory limits the rank to {rank}, and the fit uses all '
        "those components. More may be relevant, so the result depends on this machine. "
        "Free some memory, or set n_components."
    )
