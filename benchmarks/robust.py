"""Errors on clean held-out entries, when others are off by 3 to 10 standard deviations."""

import sys
from contextlib import redirect_stdout
from importlib.util import find_spec
from itertools import product

import numpy as np

from sklearn_wlra import WeightedLowRankImputer

from .data import load
from .gaps import error
from .peers import remembered
from .tables import PACKAGED, varying
from .tools import SEED, geometric_mean, seconds, table

CASES = {
    "clean": (0, "both"),
    "5%": (0.05, "both"),
    "20%": (0.2, "both"),
    "20% on one side": (0.2, "one"),
    "20% of the rows": (0.2, "rows"),
}


def simulated(rng, n=500):
    X = rng.normal(size=(n, 5)) @ rng.normal(size=(5, 40))
    return X / X.std(axis=0) + 0.3 * rng.normal(size=X.shape)


def tables(seed=SEED):
    yield "simulated", simulated(np.random.default_rng(seed))
    for name in ("mice_protein", "sst_pacific"):
        if found := load(name):
            yield name, found[0]
    for name in ("wine", "breast_cancer", "vehicle", "College", "diabetes"):
        yield name, varying(PACKAGED[name]()[0])


def spoiled(X, share, kind, rng):
    """Return the table with outliers and a tenth held out, and the masks of both."""
    is_outlier = rng.random((len(X), 1) if kind == "rows" else X.shape) < share
    hidden = (rng.random(X.shape) < 0.1) & np.isfinite(X) & ~(is_outlier & (kind == "rows"))
    is_outlier = is_outlier & ~hidden & np.isfinite(X)
    signs = 1 if kind == "one" else rng.choice([-1, 1], X.shape)
    errors = signs * rng.uniform(3, 10, X.shape) * np.nanstd(X, axis=0)
    return np.where(hidden, np.nan, X + is_outlier * errors), is_outlier, hidden


def trial(X, case, seed=SEED, **options):
    """Compare the robust fit with the oracle and the plain fit, in error and in time."""
    dirty, is_outlier, hidden = spoiled(X, *CASES[case], np.random.default_rng(seed))
    runs = [
        seconds(
            lambda d=data, r=robust: WeightedLowRankImputer(
                robust=r, **options
            ).fit_transform(d),
            1,
        )
        for data, robust in (
            (dirty, True),
            (dirty, False),
            (np.where(is_outlier, np.nan, dirty), False),
        )
    ]
    (time, plain_time, oracle_time), errors = zip(
        *((t, error(fills, X, hidden)) for t, fills in runs), strict=True
    )
    return (
        errors[0] / errors[2],
        errors[1] / errors[2],
        time / oracle_time,
        time / plain_time,
        errors[0],
        time,
    )


def pursuit(Z, share):
    """Principal component pursuit takes no gaps, so they start as medians."""
    from pyrpca import rpca_pcp_ialm

    return rpca_pcp_ialm(np.nan_to_num(Z), share / np.sqrt(max(Z.shape)), verbose=False)[0]


def robusta(Z, setting):
    from robusta_hmf import Robusta

    rank, threshold = setting
    model = Robusta(rank=min(rank, min(Z.shape) - 1), robust_scale=threshold)
    with redirect_stdout(sys.stderr):
        model.fit(np.nan_to_num(Z), np.isfinite(Z) * 1.0, max_iter=200)
    return np.asarray(model.synthesize())


PEERS = {
    "pyrpca": (pursuit, [0.5, 0.7, 1, 1.4, 2]),
    "robusta_hmf": (robusta, list(product([3, 5], [0.3, 1.0]))),
}
# robusta-hmf takes up to half a minute for each setting, so it gets few small problems.
CONTESTS = [("pyrpca", None, case) for case in ("clean", "5%", "20%")] + [
    ("robusta_hmf", name, "5%") for name in ("simulated", "wine", "diabetes")
]


@remembered
def best_of_peer(peer, X, case):
    """Return the error and the time of one fit, at the setting that is best on the test."""
    dirty, _, hidden = spoiled(X, *CASES[case], np.random.default_rng(SEED))
    centre = np.nanmedian(dirty, axis=0)
    spread = 1.4826 * np.nanmedian(np.abs(dirty - centre), axis=0)
    spread = np.where(spread > 0, spread, np.nanstd(dirty, axis=0))
    method, settings = PEERS[peer]
    runs = (seconds(lambda s=s: method((dirty - centre) / spread, s), 1) for s in settings)
    return min(
        (np.nan_to_num(error(Z * spread + centre, X, hidden), nan=np.inf), t)
        for t, Z in runs
    )


def flag_quality(case):
    """Return the precision and the recall of the flags on new simulated rows."""
    rng = np.random.default_rng(SEED)
    dirty, is_outlier, _ = spoiled(simulated(rng, 2500), *CASES[case], rng)
    model = WeightedLowRankImputer(robust=True).fit(dirty[:500])
    found, is_outlier = model.outlier_probability(dirty[500:]) > 0.5, is_outlier[500:]
    return is_outlier[found].mean(), found[is_outlier].mean()


def run(options):
    trial(simulated(np.random.default_rng(0), 60), "5%")  # loads the kernels
    data, found = dict(tables()), {}
    with table(
        "Error / the oracle's, and without robust=True in brackets", "table", *CASES
    ) as row:
        for name, X in data.items():
            found[name] = np.array([trial(X, case) for case in CASES])
            row(name, *(f"{ours:.2f} ({plain:.2f})" for ours, plain, *_ in found[name]))
    with table("Cost and flags", "measure", *CASES) as row:
        for label, column in (
            ("time / the oracle's", 2),
            ("time / that without robust=True", 3),
        ):
            row(label, *map(geometric_mean, np.array(list(found.values()))[:, :, column].T))
        cells = ("{:.3f}; {:.3f}".format(*flag_quality(case)) for case in list(CASES)[1:])
        row("precision; recall in new simulated rows", "", *cells)
    with table(
        "Peers relative to us", "peer", "tables", "outliers", "error", "time"
    ) as row:
        for peer, only, case in CONTESTS:
            if not find_spec(peer):
                print(f"   (skipping {peer}: not installed)", file=sys.stderr)
                continue
            ratios = [
                best_of_peer(peer, data[name], case)
                / found[name][list(CASES).index(case), 4:]
                for name in ([only] if only else data)
            ]
            row(peer, only or "all", case, *map(geometric_mean, np.transpose(ratios)))
