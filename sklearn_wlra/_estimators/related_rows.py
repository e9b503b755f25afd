"""What ``time`` and ``groups`` add to the imputer."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np
from scipy.sparse import issparse

from .._blocks.block import Block
from .._blocks.units import Units
from .._data.frames.columns import Column
from .._data.keys import dated_index, index_level, keys_of, locate, read_groups, read_stamps
from .._data.labels import axis_labels
from .._data.observations import Observations
from .._data.schema import Encoded, Schema
from .._data.table import Table
from .._fitting.outcome import Description, Watcher, unwatched
from .._fitting.preparation import Prepared, prepare
from .._methods.groups.fit import with_groups
from .._methods.groups.model import doubled
from .._methods.local.fit import obstacle, with_local_models
from .._methods.related.fit import Training
from .._methods.related.hints import first_rows, neighbours_agree
from .._methods.time.clock import repeated_share, tick_length
from .._methods.time.fit import with_time
from .._model.probabilistic import ProbabilisticConditional, ProbabilisticModel
from .._model.protocol import RowModel
from .._model.standardised import Standardised
from .._optional import is_dask
from .._storing import stored
from .._typing import Array, MatrixLike
from .linear import fit_linear

Key = str | int | bool | None

_ROUNDING = 1e-12
_MOST_REPEATS = 0.5  # the share of the rows whose stamp is not theirs alone


def _given(key: Key) -> Key:
    """Return None for False, and plain Python values for NumPy's."""
    if isinstance(key, bool | np.bool_):
        return bool(key) or None
    return key.item() if isinstance(key, np.generic) else key


def check_keys(time: Any, groups: Any, is_variational: bool) -> None:
    for name, key, also in (("time", time, "True, "), ("groups", groups, "")):
        if (key := _given(key)) is None:
            continue
        if not isinstance(key, str | numbers.Integral) or (key is True and not also):
            raise ValueError(
                f"{name} must be None, {also}the name of a column or of an index level, or "
                f"the position of a column. Got {type(key).__name__} instead: put the "
                "values in X, and name them."
            )
        if not is_variational:
            raise ValueError(f'{name} needs alpha="auto", whose fills it refines.')


@stored("row_keys")
@dataclass(frozen=True)
class RowKeys:
    """Where the stamps and the groups are: in a column, or a named level of the index."""

    time: Key = None
    groups: Key = None
    tick: float | None = None  # the usual step between stamps
    is_dated: bool = False  # whether that is in seconds

    @classmethod
    def of(cls, time: Key, groups: Key, X: MatrixLike) -> RowKeys:
        given = {"time": _given(time), "groups": _given(groups)}
        cls(given["time"], given["groups"])._refuse_large_input(X)
        time, groups = (
            key if key is None or key is True else locate(name, key, X)
            for name, key in given.items()
        )
        if time == groups and time is not None and time is not True:
            raise ValueError("time and groups must not be the same column.")
        return cls(time, groups)

    @property
    def exist(self) -> bool:
        return self.time is not None or self.groups is not None

    @property
    def columns(self) -> list[int]:
        return [key for key in (self.time, self.groups) if type(key) is int]

    def _refuse_large_input(self, X: MatrixLike) -> None:
        if self.exist and (issparse(X) or is_dask(X)):
            raise ValueError(
                f"{'groups' if self.time is None else 'time'} needs a frame or a dense "
                "array in memory, but X is sparse or a Dask array."
            )

    def read(self, X: MatrixLike, read: Callable[[MatrixLike], Encoded]) -> Encoded:
        """Give the observations that ``read`` makes their keys, with stamps in ticks."""
        self._refuse_large_input(X)
        data = read(X)
        if not self.exist:
            return data
        n_rows, tick, is_dated = data.shape[0], None, False
        groups = np.zeros(n_rows, np.int64)
        if self.groups is not None:
            groups = read_groups(self._column("groups", X, data))
        keys = keys_of(np.arange(n_rows), groups, n_rows)
        if self.time is True and (index := dated_index(X)) is None:
            # Groups may be interleaved, and each is evenly spaced.
            keys["stamp"][np.argsort(keys["group"], kind="stable")] = np.arange(n_rows)
        elif self.time is not None:
            column = index if self.time is True else self._column("time", X, data)
            stamps, is_dated = read_stamps(cast(Column, column))
            keys = keys_of(stamps, groups, n_rows)
            self._refuse_repeats(keys)
            tick = (self.tick if is_dated == self.is_dated else None) or tick_length(keys)
            keys["stamp"] /= tick or 1
        table, found = (
            replace(data.table, keys=keys),
            replace(self, tick=tick, is_dated=is_dated),
        )
        return Keyed(table, data.schema, data.columns, row_keys=found)

    def _column(self, name: str, X: MatrixLike, data: Encoded) -> Column:
        key = getattr(self, name)
        if isinstance(key, str):
            return index_level(name, key, axis_labels(X)[0])
        return data.columns[key]

    def _refuse_repeats(self, keys: Array) -> None:
        if (repeated := repeated_share(keys)) > _MOST_REPEATS:
            remedy = (
                "If the rows are several series, name the column that tells them apart in "
                "groups."
                if self.groups is None
                else "groups must tell every series apart: join the columns that do."
            )
            raise ValueError(f"{repeated:.0%} of the rows share a stamp in time. {remedy}")


@dataclass(frozen=True)
class Keyed(Encoded):
    row_keys: RowKeys = RowKeys()


def row_keys_of(observations: Observations) -> RowKeys:
    return observations.row_keys if isinstance(observations, Keyed) else RowKeys()


def in_order(prepared: Prepared) -> Prepared:
    """Sort the rows by group and stamp, so that a shuffle changes no fit."""
    if (keys := prepared.observations.table.keys) is None:
        return prepared
    order = np.lexsort((keys["stamp"], keys["group"]))
    if (np.diff(order) == 1).all():
        return prepared
    return prepare(prepared.observations.take(order), prepared.settings, prepared.pool)


def with_related_rows(
    description: Description,
    prepared: Prepared,
    watch: Watcher,
    keys: RowKeys,
    schema: Schema,
    may_be_local: bool,
) -> Description:
    """Put the groups around the fitted model of single rows, and time around those."""
    raw = prepared.observations.whole()
    block = description.model.standardise(replace(raw, intercept=np.ones(raw.shape[0])))
    copies = np.where(raw.intercept > 0, raw.intercept**2, np.mean(raw.intercept**2))
    model = description.model.inner
    training = Training(
        block.to_dense(),
        copies / copies.mean(),
        schema.is_number,
        model,
        prepared.scaling.weighted,
    )
    if keys.groups is not None:
        fit = partial(
            _fit_wide,
            prepared,
            description.model.units,
            doubled(schema.groups),
            may_be_local,
        )
        model = with_groups(training, fit)
        watch.say("the groups " + ("are alike" if model is training.inner else "differ"))
        training = training._replace(inner=model)
    if keys.time is not None:
        model = with_time(training)
        watch.say(
            f"the rows show {'no' if model is training.inner else 'an'} order in time"
        )
    return description.with_model(replace(description.model, inner=model))


def _fit_wide(
    prepared: Prepared,
    units: Units,
    columns: Array | None,
    may_be_local: bool,
    block: Block,
    copies: Array,
) -> RowModel:
    """Fit an untuned model of single rows to a dense block."""
    entries = block.entries.to_dense()
    # Local models take logarithms of positive features, so they need to know where 0 is.
    origin = np.tile(units.shift / units.spread, 2)
    values = entries.values + origin
    values[np.abs(values) < _ROUNDING * np.abs(origin)] = 0
    table = Table(
        np.where(entries.observed, values, np.nan),
        entries.weights if entries.is_weighted else None,
        None if np.ptp(copies) == 0 else copies,
    )
    settings = replace(
        prepared.settings, n_components="auto", init="auto", center=True, scale=True
    )
    wide = prepare(Observations(table), settings, prepared.pool)
    description = fit_linear(wide, unwatched).description
    if may_be_local and not obstacle(wide, False):
        description = with_local_models(
            wide, unwatched, description, wide.ranges, columns, False
        )
    model = description.model
    return replace(model, units=replace(model.units, shift=model.units.shift - origin))


def unnamed_keys(observations: Observations, model: Standardised) -> list[Warning]:
    """Return a warning if a column clearly would have helped as ``time`` or ``groups``."""
    data = cast(Encoded, observations)
    if isinstance(data, Keyed) or not isinstance(model.base, ProbabilisticModel):
        return []
    is_number = data.schema.is_number
    for name, column, found in _candidates(data) if is_number.any() else []:
        if len(rows := first_rows(found, len(is_number))) < 2:
            continue
        own = model.condition(data.take(rows).whole()).find(ProbabilisticConditional)
        if neighbours_agree(own, found["group"][rows], is_number):
            alike = "are close in" if name == "time" else "have the same"
            message = (
                f"Rows that {alike} {column.label!r} are much alike, but each is filled on "
                f"its own. Pass {name}={column.label!r} to let them inform each other."
            )
            return [UserWarning(message)]
    return []


def _candidates(data: Encoded) -> Iterator[tuple[str, Column, Array]]:
    """Yield the columns of dates, and those with more levels than get indicators."""
    n_rows = data.shape[0]
    for code, column in zip(data.schema.codes, data.columns, strict=False):
        if code.role == "identifier" or (code.role == "nominal" and code.n_rare):
            yield "groups", column, keys_of(0.0, read_groups(column), n_rows)
        elif code.role == "time":
            with suppress(ValueError):  # dates that the caller would have to parse first
                keys = keys_of(read_stamps(column)[0], 0, n_rows)
                if repeated_share(keys) <= _MOST_REPEATS:
                    yield "time", column, keys
