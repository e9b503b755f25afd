"""The pickled form of an estimator: plain arrays and values, with a format version.

To change the format, raise `FORMAT_VERSION`, upgrade older states in `from_stored`, and
add stored models of the new version to the tests.
"""

from __future__ import annotations

from typing import Any

from .._model.model import Model

FORMAT_VERSION = 1


def to_stored(state: dict[str, Any]) -> dict[str, Any]:
    stored = {**state, "_format_version": FORMAT_VERSION}
    if "_model" in stored:
        stored["_model"] = dict(vars(stored["_model"]))
    return stored


def from_stored(stored: dict[str, Any]) -> dict[str, Any]:
    state = dict(stored)
    version = state.pop("_format_version", None)
    if version != FORMAT_VERSION:
        raise ValueError(
            f"This estimator was stored in format version {version}, and this release of "
            f"sklearn-wlra reads version {FORMAT_VERSION}. Upgrade sklearn-wlra."
        )
    if "_model" in state:
        state["_model"] = Model(**state["_model"])
    return state
