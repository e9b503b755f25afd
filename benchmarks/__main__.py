"""Run the benchmarks, and print their tables as the manual has them."""

import argparse
import importlib
import os
import platform
import warnings
from importlib.metadata import version
from pathlib import Path

from threadpoolctl import threadpool_info, threadpool_limits

SECTIONS = [
    "optimum",
    "solvers",
    "second_order",
    "imputation",
    "unseen",
    "pipelines",
    "mixed",
    "skew",
    "censoring",
    "inference",
    "series",
    "untuned",
    "pca",
    "robust",
    "sources",
    "gap_warning",
    "selection",
    "everyday",
    "records",
    "als_peer",
    "speed",
    "kernels",
    "large_data",
]


def main():
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument(
        "sections", nargs="*", help=f"of {', '.join(SECTIONS)}; default all"
    )
    parser.add_argument("--chart", type=Path, help="where to save the imputers' chart")
    parser.add_argument("--baseline", type=Path, help="a checkout of an earlier release")
    parser.add_argument("--esat", type=Path, help="a Python that has the esat package")
    parser.add_argument("--threads", type=int, default=1, help="for us and for cmfrec")
    parser.add_argument("--quick", action="store_true", help="skip the longest runs")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"unknown sections: {sorted(unknown)}")

    modules = [
        importlib.import_module(f"benchmarks.{name}")
        for name in options.sections or SECTIONS
    ]
    blas = {info.get("architecture") for info in threadpool_info()} - {None}
    print(f"{platform.machine()}, {os.cpu_count()} cores, BLAS kernels {sorted(blas)}")
    print(
        *(f"{p} {version(p)}" for p in ("numpy", "scipy", "numba", "scikit-learn")),
        sep=", ",
    )
    warnings.simplefilter("ignore")
    with threadpool_limits(1, "blas"):
        for module in modules:
            module.run(options)


if __name__ == "__main__":
    main()
