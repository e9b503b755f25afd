"""Whether Rubin's 95% intervals cover a mean, a slope and a proportion.

Each sample has gaps that depend on its first feature, which is complete. The estimands are
the mean of ``y``, the slope of ``x`` in a regression of ``y`` on all the other features,
and the share of ones in ``flag``.
"""

import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from scipy import stats
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer

from sklearn_wlra import WeightedLowRankImputer

from .peers import remembered
from .tables import from_r
from .tools import SEED, seconds, table

N_TABLES, REPLICATIONS, QUICK_REPLICATIONS = 10, 300, 30
Y, X, FLAG = 1, 2, -1  # their columns
MICE = """
suppressMessages(library(mice))
paths <- commandArgs(TRUE)
stacked <- read.csv(paths[1], header = FALSE)
tables <- lapply(split(stacked[-1], stacked[[1]]), function(frame) {
  frame[[ncol(frame)]] <- factor(frame[[ncol(frame)]], 0:1)
  drawn <- complete(mice(frame, m = %d, seed = 0, printFlag = FALSE), "long")[names(frame)]
  drawn[[ncol(drawn)]] <- as.integer(drawn[[ncol(drawn)]]) - 1
  drawn
})
write.table(do.call(rbind, tables), paths[2], row.names = FALSE, col.names = FALSE)
"""


def gaussian(covariance):
    """Return a sampler whose last feature is cut into a flag with 30% ones."""
    root = np.linalg.cholesky(covariance)

    def sample(n, rng):
        rows = rng.normal(size=(n, len(root))) @ root.T
        rows[:, FLAG] = rows[:, FLAG] > stats.norm.isf(0.3)
        return rows

    return sample


def all_correlated():
    upper = np.triu(np.random.default_rng(0).uniform(0.2, 0.3, (6, 6)), 1)
    return gaussian(upper + upper.T + np.eye(6))


def three_factors():
    loadings = np.random.default_rng(0).normal(size=(30, 3))
    loadings[X] = loadings[Y]
    covariance = loadings @ loadings.T + np.eye(30)
    return gaussian(covariance / np.sqrt(np.outer(*2 * [covariance.diagonal()])))


def one_link():
    covariance = np.eye(22)
    covariance[Y, Y], covariance[X, Y], covariance[Y, X] = 2, 1, 1
    return gaussian(covariance)


@cache
def patients():
    """The Mayo Clinic's liver patients. Bilirubin is ``y``, and has a skewness of 2.8."""
    frame = from_r("survival/pbc").assign(died=lambda frame: frame["status"] == 2)
    columns = ["age", "bili", "albumin", "protime", "copper", "ast", "died"]
    return frame[columns].dropna().to_numpy(float)


def some_patients(n, rng):
    return patients()[rng.integers(len(patients()), size=n)]


PAIR = [[1, 0.6, 0.4], [0.6, 1, 0.4], [0.4, 0.4, 1]]  # and the flag
CHAIN = np.eye(6) + 0.3 * (np.eye(6, k=1) + np.eye(6, k=-1))
# A sampler, its rows, and the regression's predictors, of which the first has the slope.
POPULATIONS = {
    "two Gaussians": (gaussian(PAIR), 100, [0]),
    "six all correlated": (all_correlated(), 150, [X, 0, 3]),
    "six in a chain": (gaussian(CHAIN), 150, [X, 0, 3]),
    "skewed patients": (some_patients, 200, [X, 0, 3]),
    "thirty with three factors": (three_factors(), 100, [X, 0]),
    "twenty with one link": (one_link(), 200, [X, 0]),
}


def gappy_samples(name, count, seed):
    """Hide 40% of ``y``, and 30% of ``x`` and of the flag, which may be the same."""
    sample, n, _ = POPULATIONS[name]
    for number in range(count):
        rng = np.random.default_rng([seed, number])
        rows = sample(n, rng)
        tilt = 0.25 + 1.5 * (stats.rankdata(rows[:, 0]) - 0.5) / n
        for column, share in {Y: 0.4, X: 0.3, rows.shape[1] - 1: 0.3}.items():
            rows[rng.random(n) < share * tilt, column] = np.nan
        yield rows


def analysis(rows, predictors):
    """Return the three estimates above their variances."""
    design = np.column_stack([rows[:, predictors], np.ones(len(rows))])
    slopes, squares = np.linalg.lstsq(design, rows[:, Y], rcond=None)[:2]
    slope_variance = (
        squares[0] / (len(rows) - len(slopes)) * np.linalg.inv(design.T @ design)
    )
    means, variances = rows.mean(axis=0), rows.var(axis=0, ddof=1) / len(rows)
    return np.array(
        [
            [means[Y], slopes[0], means[FLAG]],
            [variances[Y], slope_variance[0, 0], variances[FLAG]],
        ]
    )


def pooled(tables, predictors):
    """Return estimates and half widths, with Barnard and Rubin's degrees of freedom."""
    estimates, variances = np.stack([analysis(t, predictors) for t in tables], axis=1)
    between = (1 + 1 / len(tables)) * estimates.var(axis=0, ddof=1)
    total = variances.mean(axis=0) + between
    missing, complete = (
        between / total,
        len(tables[0]) - np.array([1, len(predictors) + 1, 1]),
    )
    observed = (complete + 1) / (complete + 3) * complete * (1 - missing)
    freedom = 1 / (missing**2 / (len(tables) - 1) + 1 / observed)
    return estimates.mean(axis=0), stats.t.isf(0.025, freedom) * np.sqrt(total)


def ours(samples):
    for rows in samples:
        imputer = WeightedLowRankImputer(sample_posterior=True).fit(rows)
        yield [imputer.set_params(random_state=s).transform(rows) for s in range(N_TABLES)]


def iterative(samples):
    for rows in samples:
        yield [
            IterativeImputer(
                sample_posterior=True, random_state=s, skip_complete=True
            ).fit_transform(rows)
            for s in range(N_TABLES)
        ]


def mice(samples):
    samples = np.array(list(samples))
    count, n, width = samples.shape
    stacked = np.column_stack([np.arange(count).repeat(n), samples.reshape(-1, width)])
    with tempfile.TemporaryDirectory() as folder:
        script, given, drawn = (Path(folder, name) for name in ("run.R", "in", "out"))
        script.write_text(MICE % N_TABLES)
        np.savetxt(given, stacked, delimiter=",")
        given.write_text(given.read_text().replace("nan", "NA"))
        subprocess.run(["Rscript", script, given, drawn], check=True, capture_output=True)
        return np.loadtxt(drawn).reshape(count, N_TABLES, n, width)


def has_mice():
    command = ["Rscript", "-e", "library(mice)"]
    return (
        shutil.which("Rscript")
        and not subprocess.run(command, capture_output=True).returncode
    )


IMPUTERS = {"ours": ours, "IterativeImputer": iterative, "mice": mice}


def intervals(imputer, name, count, seed):
    """Return estimates and half widths, (2, count, 3)."""
    tables = IMPUTERS[imputer](gappy_samples(name, count, seed))
    return np.stack([pooled(own, POPULATIONS[name][2]) for own in tables], axis=1)


peer_intervals = remembered(intervals)


def truth(name):
    sample, _, predictors = POPULATIONS[name]
    rows = (
        patients() if sample is some_patients else sample(10**6, np.random.default_rng(0))
    )
    return analysis(rows, predictors)[0]


def summary(found, true):
    """Return each estimand's coverage in percent and mean width, and the slope's bias."""
    estimates, widths = found
    coverage = 100 * np.mean(np.abs(estimates - true) <= widths, axis=0)
    return coverage, widths.mean(axis=0), 100 * (estimates[:, 1].mean() / true[1] - 1)


def listed(values, style):
    return "; ".join(format(value, style) for value in values)


def run(options):
    count = QUICK_REPLICATIONS if options.quick else REPLICATIONS
    peers = ["IterativeImputer", *["mice"] * bool(has_mice())]
    title = f"Coverage in percent of a mean; a slope; a proportion, over {count} samples"
    columns = "ours", *peers, "bias of our slope (%)", f"width / that of {peers[-1]}"
    with table(title, "population", *columns) as row:
        for name in POPULATIONS:
            true, found = truth(name), [intervals("ours", name, count, SEED)]
            found += [peer_intervals(peer, name, count, SEED) for peer in peers]
            coverages, widths, biases = zip(
                *(summary(own, true) for own in found), strict=True
            )
            cells = (listed(own, ".0f") for own in coverages)
            row(name, *cells, f"{biases[0]:+.0f}", listed(widths[0] / widths[-1], ".2f"))
    with table("Seconds for ten tables", "population", "ours", "IterativeImputer") as row:
        for name in POPULATIONS:
            samples = list(gappy_samples(name, 1, SEED))
            row(
                name,
                *(seconds(lambda f=f, s=samples: list(f(s)))[0] for f in (ours, iterative)),
            )
