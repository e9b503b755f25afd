"""One record of a mixed frame through `transform`, beside SimpleImputer.

With ``--baseline`` it is also compared with an earlier release.
"""

import json
import subprocess
import sys
import warnings
from pathlib import Path

import polars as pl
from sklearn.impute import SimpleImputer
from threadpoolctl import threadpool_limits

from sklearn_wlra import WeightedLowRankImputer

from .gaps import hide_in_frame
from .tables import from_r
from .tools import SEED, seconds, table

N_RECORDS = 50


def milliseconds(imputer, frame, output):
    imputer.set_output(transform=output).fit(frame)
    records = [frame[i : i + 1] for i in range(N_RECORDS)]
    elapsed = seconds(lambda: [imputer.transform(record) for record in records])[0]
    return 1000 * elapsed / N_RECORDS


def attrition():
    return hide_in_frame(from_r("modeldata/attrition"), SEED)


def measure():
    text = attrition()
    levels = dict.fromkeys(text.select_dtypes(exclude="number"), "category")
    cases = {
        "pandas to an array": (text, "default"),
        "pandas to pandas": (text, "pandas"),
        "pandas with categories": (text.astype(levels), "pandas"),
        "polars to polars": (pl.from_pandas(text), "polars"),
    }
    return {
        f"{name}; local={local}": milliseconds(
            WeightedLowRankImputer(local=local), frame, output
        )
        for local in ("auto", False)
        for name, (frame, output) in cases.items()
    }


def dump():
    warnings.simplefilter("ignore")
    with threadpool_limits(1, "blas"):
        print(json.dumps(measure()))


def run(options):
    found = measure()
    peer = milliseconds(SimpleImputer(strategy="most_frequent"), attrition(), "pandas")
    with table("One record of 31 columns", "frame", "ms", "time / SimpleImputer's") as row:
        for name, new in found.items():
            row(name, new, new / peer)
    if options.baseline is None:
        return
    # The package comes from the working directory, and this module from our checkout.
    ours = str(Path(__file__).parents[1])
    code = (
        f"import sys, sklearn_wlra; sys.path[0] = {ours!r}; "
        "from benchmarks.records import dump; dump()"
    )
    old = json.loads(
        subprocess.check_output([sys.executable, "-c", code], cwd=options.baseline)
    )
    with table("Relative to the baseline", "frame", "speed-up") as row:
        for name, new in found.items():
            row(name, old[name] / new)
