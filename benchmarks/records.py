"""One record of a mixed frame through `transform`, against an earlier release."""

import json
import subprocess
import sys
import warnings
from pathlib import Path

import polars as pl
from threadpoolctl import threadpool_limits

from sklearn_wlra import WeightedLowRankImputer

from .gaps import hide_in_frame
from .tables import from_r
from .tools import SEED, seconds, table

N_RECORDS = 50


def milliseconds(frame, output, local):
    imputer = WeightedLowRankImputer(local=local).set_output(transform=output).fit(frame)
    records = [frame[i : i + 1] for i in range(N_RECORDS)]
    elapsed = seconds(lambda: [imputer.transform(record) for record in records])[0]
    return 1000 * elapsed / N_RECORDS


def measure():
    text = hide_in_frame(from_r("modeldata/attrition"), SEED)
    levels = dict.fromkeys(text.select_dtypes(exclude="number"), "category")
    cases = {
        "pandas to an array": (text, "default"),
        "pandas to pandas": (text, "pandas"),
        "pandas with categories": (text.astype(levels), "pandas"),
        "polars to polars": (pl.from_pandas(text), "polars"),
    }
    return {
        f"{name}; local={local}": milliseconds(frame, output, local)
        for local in ("auto", False)
        for name, (frame, output) in cases.items()
    }


def dump():
    warnings.simplefilter("ignore")
    with threadpool_limits(1, "blas"):
        print(json.dumps(measure()))


def run(options):
    if options.baseline is None:
        print("(skipping records: it needs --baseline)")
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
    with table("One record of 31 columns", "frame", "ms", "speed-up") as row:
        for name, new in measure().items():
            row(name, new, old[name] / new)
