"""Positive features that span decades, beside taking their logarithms first."""

import numpy as np

from sklearn_wlra import WeightedLowRankImputer

from .tables import from_r
from .tools import SEED, table

TABLES = {
    "openintro/mammals": ["body_wt", "brain_wt", "life_span", "gestation", "total_sleep"],
    "ggplot2/msleep": ["order", "vore", "sleep_total", "brainwt", "bodywt"],
    "MASS/Animals": ["body", "brain"],
    "gapminder/gapminder": ["continent", "year", "lifeExp", "pop", "gdpPercap"],
    "carData/UN": ["region", "fertility", "ppgdp", "lifeExpF", "infantMortality"],
    "ggplot2/midwest": ["state", "area", "poptotal", "popblack", "popasian", "percollege"],
    "MASS/cpus": ["syct", "mmin", "mmax", "cach", "chmax", "perf"],
    "HSAUR/Forbes2000": ["category", "sales", "profits", "assets", "marketvalue"],
    "dplyr/starwars": ["height", "mass", "birth_year", "sex"],
}


def trial(frame, rng, **options):
    """Count the hidden values, those that each way misses tenfold, and our zeros."""
    numbers = frame.select_dtypes("number").astype(float)
    frame = frame.assign(**numbers)
    wide = numbers.columns[(numbers.min() > 0) & (numbers.max() > 100 * numbers.min())]
    gappy = frame.mask(rng.random(frame.shape) < 0.2)
    hidden = (gappy[wide].isna() & frame[wide].notna()).to_numpy()
    imputer = WeightedLowRankImputer(**options).set_output(transform="pandas")
    ours = imputer.fit_transform(gappy)[wide]
    by_hand = np.exp(imputer.fit_transform(gappy.assign(**np.log(gappy[wide])))[wide])
    ratios = [(fills / frame[wide]).to_numpy()[hidden] for fills in (ours, by_hand)]
    misses = [np.sum((ratio > 10) | (ratio < 0.1)) for ratio in ratios]
    return np.array([hidden.sum(), *misses, np.sum(ratios[0] <= 0)])


def run(options):
    columns = (
        "ours",
        "logarithms first",
        "ours with local=False",
        "logarithms first",
        "zeros",
    )
    with table("Share of fills that are off by ten times", "table", *columns) as row:
        for name, kept in TABLES.items():
            frame, cells, n_zeros = from_r(name)[kept], [], 0
            for local in ("auto", False):
                rng, n_draws = np.random.default_rng(SEED), 1 + 500 // len(frame)
                count, *misses, zeros = sum(
                    trial(frame, rng, local=local) for _ in range(n_draws)
                )
                cells += [f"{missed / count:.1%}" for missed in misses]
                n_zeros += zeros
            row(name.split("/")[1], *cells, n_zeros)
