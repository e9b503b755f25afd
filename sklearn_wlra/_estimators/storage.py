"""The pickled form of an estimator: plain arrays and values, with a format version.

To change the format, raise `FORMAT_VERSION`, add a step to `migration`, and add stored
models of the new version to the tests.
"""

from __future__ import annotations

from typing import Any

from .._storing import from_plain, to_plain
from .migration import MIGRATIONS

FORMAT_VERSION = 3


def to_stored(state: dict[str, Any]) -> dict[str, Any]:
    plain = {name: to_plain(value) for name, value in state.items()}
    return plain | {"_format_version": FORMAT_VERSION}


def from_stored(stored: dict[str, Any]) -> dict[str, Any]:
    state = dict(stored)
    version = state.pop("_format_version", None)
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"This estimator was stored in format version {version}, and this release of "
            f"sklearn-wlra reads up to version {FORMAT_VERSION}. Upgrade sklearn-wlra."
        )
    for migrate in MIGRATIONS[version - 1 :]:
        migrate(state)
    return {name: from_plain(value) for name, value in state.items()}
