"""The pickled form of an estimator: plain arrays and values, with a format version.

To change the format, raise `FORMAT_VERSION`, upgrade older states in `from_stored`, and
add stored models of the new version to the tests.
"""

from __future__ import annotations

from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np

from .._data.schema import upgrade_schema
from .._methods.local.ensemble import Ensemble, View
from .._methods.robust.law import Law
from .._model.model import Model, Outliers, Principal
from .._storing import from_plain, to_plain
from .._typing import Array
from .bounds import UNBOUNDED

FORMAT_VERSION = 2


def _plain(value: object) -> object:
    """Turn dataclasses into dicts of their fields, which leaves out what they cache."""
    if isinstance(value, list):
        return list(map(_plain, value))
    if is_dataclass(value):
        return {field.name: _plain(getattr(value, field.name)) for field in fields(value)}
    return value


def _model_from(stored: dict[str, Any]) -> Model:
    if local := stored.get("local"):
        local = Ensemble(**local | {"views": [View(**view) for view in local["views"]]})
    if principal := stored.get("principal"):
        principal = Principal(**principal)
    if outliers := stored.get("outliers"):
        outliers = Outliers(**outliers | {"law": Law(**outliers["law"])})
    return replace(Model(**stored), local=local, principal=principal, outliers=outliers)


def to_stored(state: dict[str, Any]) -> dict[str, Any]:
    stored = {**state, "_format_version": FORMAT_VERSION}
    if "_model" in stored:
        stored["_model"] = _plain(stored["_model"])
    if "_schema" in stored:
        stored["_schema"] = to_plain(stored["_schema"])
    return stored


def from_stored(stored: dict[str, Any]) -> dict[str, Any]:
    state = dict(stored)
    version = state.pop("_format_version", None)
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"This estimator was stored in format version {version}, and this release of "
            f"sklearn-wlra reads up to version {FORMAT_VERSION}. Upgrade sklearn-wlra."
        )
    if version == 1:
        state = _from_version_1(state)
    if "_model" in state:
        state["_model"] = _model_from(state["_model"])
    if "_kept" in state:
        upgrade_schema(state)
    if "_schema" in state:
        state["_schema"] = from_plain(state["_schema"])
    return state


def _from_version_1(state: dict[str, Any]) -> dict[str, Any]:
    if "_model" in state:
        state["_column_labels"] = list(state.get("feature_names_in_", [])) or None
    if "cv" not in state:
        state["robust"] = False
    if "add_indicator" not in state:  # the rest is the imputer's
        return state
    state |= {"local": False, "categorical_features": None}
    if "_kept" not in state:
        return state
    count = len(state["_kept"])
    names = state.get("feature_names_in_", [f"x{j}" for j in range(count)])
    state |= {"local_": False, "_natural_bounds": UNBOUNDED}
    state["is_categorical_"] = np.zeros(count, bool)
    state["encoded_feature_names_"] = np.array(names, object)
    if "_model" in state:
        state["_model"] = {**state["_model"], "plausible": _plausible_in_version_1(state)}
    return state


def _plausible_in_version_1(state: dict[str, Any]) -> Array | None:
    """Bound the training range, which was not stored.

    None of n values lies more than ``sqrt(n)`` standard deviations from their mean.
    """
    sigma, variance = (
        float(state[name][0]) for name in ("singular_values_", "explained_variance_")
    )
    if not (state["scale"] and state["center"] is True and 0 < variance < np.inf):
        return None
    reach = max(8.0, 2 * sigma / variance**0.5) * state["scale_"].astype(float)
    is_constant = ~state["components_"].any(axis=0)
    return state["mean_"] + np.where(is_constant, np.inf, reach) * [[-1], [1]]
