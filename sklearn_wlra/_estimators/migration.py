"""From each stored format to the next, in place, on plain values alone."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._blocks.ranges import OrdinaryRange
from .._blocks.units import Units
from .._data.schema import upgrade_schema
from .._storing import plain_form, to_plain
from .._typing import Array
from .bounds import UNBOUNDED

State = dict[str, Any]


def _from_version_1(state: State) -> None:
    if "_model" in state:
        state["_column_labels"] = list(state.get("feature_names_in_", [])) or None
    if "cv" not in state:
        state["robust"] = False
    if "add_indicator" not in state:  # the rest is the imputer's
        return
    state |= {"local": False, "categorical_features": None}
    if "_kept" not in state:
        return
    count = len(state["_kept"])
    names = state.get("feature_names_in_", [f"x{j}" for j in range(count)])
    state |= {"local_": False, "_natural_bounds": UNBOUNDED}
    state["is_categorical_"] = np.zeros(count, bool)
    state["encoded_feature_names_"] = np.array(names, object)
    if "_model" in state:
        state["_model"] = {**state["_model"], "plausible": _plausible_in_version_1(state)}


def _plausible_in_version_1(state: State) -> Array | None:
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


def _from_version_2(state: State) -> None:
    """Version 2 had one model with a field for everything, most of them None."""
    if "add_indicator" in state or "whiten" in state:  # the imputer, and PCA
        state |= {"censoring": None, "_detection_limits": None, "_limits_are_soft": False}
    if "add_indicator" in state:
        state |= {"time": None, "groups": None}
    if "_kept" in state:
        state["_row_keys"] = plain_form("row_keys")
        upgrade_schema(state)
    if "_model" not in state:
        return
    old = {name: value for name, value in state["_model"].items() if value is not None}
    units = Units(old["shift"], old["spread"], old["weight_factor"])
    typical = np.ones(len(units.shift))
    if "typical_weights" in old:
        typical = old["typical_weights"] * units.weight_factor
    model = _base_in_version_2(old, typical)
    if "plausible" in old:
        ordinary = to_plain(OrdinaryRange.between(old["plausible"], units))
    if local := old.get("local"):
        views = [plain_form("view", **view) for view in local["views"]]
        model = plain_form(
            "local", inner=model, ordinary=ordinary, **local | {"views": views}
        )
    if outliers := old.get("outliers"):
        model = plain_form(
            "robust",
            inner=model,
            mixture=plain_form("residual_mixture", **outliers["law"]),
            deviation=outliers["deviation"] / units.spread,
            least_noise=outliers["least_noise"] / units.spread,
            has_cluster=outliers["has_cluster"],
        )
    elif "plausible" in old:
        model = plain_form(
            "screened", inner=model, ordinary=ordinary, typical_weights=typical
        )
    state["_model"] = plain_form(
        "standardised",
        inner=model,
        units=to_plain(units),
        unit=old["unit"],
        typical_weights=old.get("typical_weights"),
    )
    if "principal" in old:
        state["_principal"] = plain_form("principal", **old["principal"])


def _base_in_version_2(old: State, typical_weights: Array) -> State:
    penalties = {name: old[name] for name in ("alpha", "offset_alpha", "missing_weight")}
    form = plain_form("form", **penalties, row_offsets=old["sample_offsets"])
    linear = {"V": old["V"], "form": form, "to_scores": old["to_scores"]}
    if "threshold" in old:
        return plain_form("nonnegative", **linear, threshold=old["threshold"])
    if "covariance" not in old:
        return plain_form("least_squares", **linear)
    return plain_form(
        "variational",
        **linear,
        noise_precision=old["noise_precision"],
        typical_weights=typical_weights,
        inflation=old.get("variance_inflation", np.ones(len(typical_weights))),
        covariance=old["covariance"],
    )


MIGRATIONS = [_from_version_1, _from_version_2]
