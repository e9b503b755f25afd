import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

DATA = os.environ.get("SKLEARN_WLRA_DATA")


@pytest.fixture
def real_data():
    """Load X and its weights from the folder of real matrices, which is optional."""

    def load(name):
        if not (DATA and Path(DATA, f"{name}.npz").exists()):
            pytest.skip(f"{name}.npz is not in the folder that SKLEARN_WLRA_DATA names")
        with np.load(Path(DATA, f"{name}.npz")) as arrays:
            return arrays["X"], arrays.get("W")

    return load


@pytest.fixture
def small_blocks(monkeypatch):
    """Cut even a small table into many blocks."""
    monkeypatch.setattr("sklearn_wlra._data.table._BLOCK_ENTRIES", 100)
    monkeypatch.setattr("sklearn_wlra._data.table._LARGEST_DENSE_BLOCK", 100)
