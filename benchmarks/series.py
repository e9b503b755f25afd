"""Rows in time and rows in groups, beside interpolation, group means and a factor model."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from statsmodels import datasets
from statsmodels.tsa.api import DynamicFactorMQ

from sklearn_wlra import WeightedLowRankImputer

from .data import load, path_of
from .tables import from_r, varying
from .tools import SEED, geometric_mean, seconds, table

KINDS = "scattered", "runs", "blank rows"


def _stored(name, n_rows):
    found = load(name)
    return found and found[0][:n_rows]


def _numbers(name, *dropped):
    return varying(from_r(name).drop(columns=list(dropped)))


def _statsmodels(name, *dropped):
    frame = getattr(datasets, name).load_pandas().data
    return varying(frame.drop(columns=list(dropped)))


def _weather():
    frame = from_r("nycflights13/weather").query("origin == 'JFK'")
    names = ["temp", "dewp", "humid", "wind_dir", "wind_speed", "pressure", "visib"]
    return varying(frame[names])[:4000]


SERIES = {
    "ett_hourly": lambda: _stored("ett_hourly", 4000),
    "aqi36": lambda: _stored("aqi36", 2000),
    "traffic": lambda: _stored("traffic", 2000),
    "sst_pacific": lambda: _stored("sst_pacific", 50),
    "weather at JFK": _weather,
    "macrodata": lambda: _statsmodels("macrodata", "year", "quarter"),
    "Seatbelts": lambda: _numbers("datasets/Seatbelts", "law"),
    "EuStockMarkets": lambda: _numbers("datasets/EuStockMarkets"),
    "airquality": lambda: _numbers("datasets/airquality", "Month", "Day"),
    "economics": lambda: _numbers("ggplot2/economics"),
    "USMacroG": lambda: _numbers("AER/USMacroG"),
    "uschange": lambda: _numbers("fpp2/uschange"),
    "elecdemand": lambda: _numbers("fpp2/elecdemand", "WorkDay")[:3000],
    "visnights": lambda: _numbers("fpp2/visnights"),
    "Irates": lambda: _numbers("Ecdat/Irates"),
    "arrivals": lambda: _numbers("fpp2/arrivals"),
}


def hide(X, kind, seed):
    """Hide a fifth of the entries: one by one, in runs, or in runs of whole rows."""
    rng, (n, p) = np.random.default_rng(seed), X.shape
    if kind == "scattered":
        return np.where(rng.random(X.shape) < 0.2, np.nan, X)
    longest = int(np.clip(n // 15, 3, 50))
    is_hidden = np.zeros((n, p if kind == "runs" else 1), bool)
    for column in is_hidden.T:
        while column.mean() < 0.2:
            start = rng.integers(n)
            column[start : start + rng.integers(max(longest // 10, 1), longest + 1)] = True
    return np.where(is_hidden, np.nan, X)


def interpolated(X):
    return pd.DataFrame(X).interpolate(limit_direction="both").to_numpy()


def error(filled, X, gappy):
    """Return the RMSE at the hidden entries, in standard deviations."""
    misses = (filled - X) / np.nanstd(X, axis=0)
    return float(np.sqrt(np.mean(misses[np.isnan(gappy) & ~np.isnan(X)] ** 2)))


def _keyed(name, key, width=None):
    frame = from_r(name)
    numbers = frame.drop(columns=key).select_dtypes("number").iloc[:, :width]
    return numbers.to_numpy(float), pd.factorize(frame[key])[0]


# With the error of a simpler method: group means as further features.
GROUPED = {
    "gapminder": (lambda: _keyed("gapminder/gapminder", "country"), 0.246),
    "Males": (lambda: _keyed("plm/Males", "nr"), 0.424),
    "Fatalities": (lambda: _keyed("AER/Fatalities", "state", 16), 0.269),
    "ChickWeight": (lambda: _keyed("datasets/ChickWeight", "Chick"), 0.366),
    "sleepstudy": (lambda: _keyed("lme4/sleepstudy", "Subject"), 0.742),
}
FACTOR_SERIES = "macrodata", "Seatbelts", "airquality", "uschange", "arrivals", "economics"


def ours(gappy, X, key=None, **options):
    """Return the error, and how often 90% intervals hold the hidden entries."""
    frame = gappy if key is None else pd.DataFrame(gappy, pd.Index(key, name="key"))
    imputer = WeightedLowRankImputer(random_state=0, **options)
    found = error(imputer.fit_transform(frame), X, gappy)
    if not options:
        return found, np.nan
    mean, std = imputer.reconstruct(frame, return_std=True)
    return found, np.mean((np.abs(mean - X) < 1.645 * std)[np.isnan(gappy) & ~np.isnan(X)])


def dynamic_factors(gappy):
    model = DynamicFactorMQ(pd.DataFrame(gappy), factors=2, factor_orders=2)
    fitted = model.fit(maxiter=30, disp=False)
    return fitted.predict(information_set="smoothed").to_numpy()


def in_time(quick):
    ratios, coverages, shuffles, to_factors = [], [], [], []
    columns = "interpolation", "time=None", "DynamicFactorMQ", "time=True", "coverage"
    with table("RMSE in series", "series", "gaps", *columns) as row:
        for name, read in SERIES.items():
            if (X := read()) is None or (quick and X.size > 10_000):
                continue
            for kind in KINDS:
                gappy, factors = hide(X, kind, SEED), ""
                rivals = error(interpolated(gappy), X, gappy), ours(gappy, X)[0]
                found, coverage = ours(gappy, X, time=True)
                if name in FACTOR_SERIES:
                    factors = error(dynamic_factors(gappy), X, gappy)
                    to_factors.append(found / factors)
                ratios.append(found / min(rivals))
                coverages.append(coverage)
                row(name, kind, *rivals, factors, found, coverage)
            X = np.random.default_rng(SEED).permutation(X[:500])
            gappy = hide(X, "scattered", SEED + 1)
            shuffles.append(ours(gappy, X, time=True)[0] / ours(gappy, X)[0])
    with table("time=True", "figure", "value") as row:
        row("error / the better of interpolation and time=None", geometric_mean(ratios))
        row("cases above 1.05", f"{np.sum(np.array(ratios) > 1.05)} of {len(ratios)}")
        row("error / DynamicFactorMQ's", geometric_mean(to_factors))
        row("error / that of time=None on shuffled rows; the worst", max(shuffles))
        row("coverage of 90% intervals", np.mean(coverages))
        if path_of("aqi36").exists():
            row("mean absolute error on aqi36", air_quality())
        row("100000 x 20: time / that of time=None", slowdown(10_000 if quick else 100_000))


def air_quality():
    """Fit eight months, and fill the standard gaps of the other four."""
    with np.load(path_of("aqi36")) as arrays:
        frame, truth = (
            pd.DataFrame(arrays["X"], pd.to_datetime(arrays["time"])),
            arrays["truth"],
        )
    is_test = frame.index.month % 3 == 0
    imputer = WeightedLowRankImputer(time=True, random_state=0).fit(frame[~is_test])
    misses = np.abs(imputer.transform(frame[is_test]) - truth[is_test])
    return float(np.nanmean(misses[frame[is_test].isna()]))


def long_series(n_rows):
    rng = np.random.default_rng(SEED)
    walks = lfilter([0.3], [1, -0.95], rng.standard_normal((n_rows, 25)), axis=0)
    walks[:, 0] += np.sin(np.arange(n_rows) * 2 * np.pi / 24)
    X = walks[:, :5] @ rng.standard_normal((5, 20)) + 0.5 * walks[:, 5:]
    return hide(X + 0.1 * rng.standard_normal(X.shape), "scattered", SEED + 1)


def slowdown(n_rows):
    gappy = long_series(n_rows)
    timed, plain = (
        seconds(lambda t=time: WeightedLowRankImputer(time=t).fit_transform(gappy))[0]
        for time in (True, None)
    )
    return timed / plain


def silent_station(seed):
    """Return the coverage at the one of seven stations that never reports a feature."""
    rng, stations = np.random.default_rng(seed), np.arange(700) // 100
    X = rng.standard_normal((700, 2)) @ rng.standard_normal((2, 6))
    X += 0.3 * rng.standard_normal(X.shape) + rng.standard_normal((7, 6))[stations]
    gappy = X.copy()
    gappy[stations == 0, 0] = np.nan
    return ours(gappy, X, stations, groups="key")[1]


def in_groups():
    columns = "groups=None", "group means", "means as features", "groups", "coverage"
    with table("RMSE in groups", "table", *columns, "time", "both") as row:
        for name, (read, simpler) in GROUPED.items():
            X, key = read()
            gappy = hide(X, "scattered", 0)
            frame = pd.DataFrame(gappy)
            means = frame.groupby(key).transform("mean").fillna(frame.mean()).to_numpy()
            rivals = ours(gappy, X)[0], error(means, X, gappy), simpler
            with_time = (ours(gappy, X, key, time=True, groups=g)[0] for g in (None, "key"))
            row(name, *rivals, *ours(gappy, X, key, groups="key"), *with_time)
        coverage = np.mean([silent_station(SEED + number) for number in range(20)])
        row("a silent station of seven", "", "", "", "", coverage, "", "")


def run(options):
    in_time(options.quick)
    in_groups()
