"""Warnings that need to know the estimator, or the names of the features."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._data.observations import Observations, looks_like_weights
from .._fitting.outcome import Convergence
from .._model.protocol import Doubt
from .._typing import Array


def listed(names: Array) -> str:
    more = f" and {len(names) - 10} more" if len(names) > 10 else ""
    return f"{names[:10].tolist()}{more}"


def warn_of_doubt(labels: Array, doubt: Doubt, stacklevel: int = 2) -> None:
    features = listed(labels[doubt.features])
    warnings.warn(doubt.message.format(features=features), stacklevel=stacklevel)


def merged(doubts: Sequence[Doubt]) -> Iterator[Doubt]:
    """Join those of several blocks, so that each reason is given once."""
    for message in sorted({doubt.message for doubt in doubts}):
        features = [doubt.features for doubt in doubts if doubt.message == message]
        yield Doubt(message, np.unique(np.concatenate(features)))


def warn_of_misplaced_weights(
    y: object, observations: Observations, has_none: bool
) -> None:
    if has_none and looks_like_weights(y, observations):
        warnings.warn(
            "The second argument, y, is ignored, but it looks like weights. Pass them by "
            "name: weights=...",
            stacklevel=2,
        )


def warn_unless_converged(name: str, convergence: Convergence, max_iter: int) -> None:
    advice = {
        "max_iter": f" in max_iter={max_iter} iterations. Raise max_iter, tol or alpha, or "
        "lower n_components.",
        "ascent": ": a step raised the objective by more than rounding, so the problem is "
        "too badly conditioned for this solver. Raise alpha, lower n_components, or "
        "narrow the range of the weights.",
    }.get(convergence.stop_reason)
    if advice:
        warnings.warn(f"{name} did not converge{advice}", ConvergenceWarning, stacklevel=5)
