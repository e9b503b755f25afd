"""Whole frames, with a fifth of their cells hidden."""

import sys

import numpy as np

from sklearn_wlra import WeightedLowRankImputer

from .gaps import hide_in_frame
from .peers import MIXED_PEERS, mixed_filled_by
from .tables import MIXED
from .tools import SEED, geometric_mean, seconds, table


def errors(filled, frame, gappy):
    """Return the share of wrong levels, and the numbers' RMSE in standard deviations."""
    hidden, numbers = gappy.isna() & frame.notna(), frame.select_dtypes("number").columns
    levels = frame.columns.drop(numbers)
    is_wrong = filled[levels].to_numpy(object) != frame[levels].to_numpy(object)
    misses = ((filled[numbers] - frame[numbers]) / frame[numbers].std()).to_numpy()
    return is_wrong[hidden[levels]].mean(), np.sqrt(np.mean(misses[hidden[numbers]] ** 2))


def ours(gappy, **options):
    imputer = WeightedLowRankImputer(**options).set_output(transform="pandas")
    return seconds(lambda: imputer.fit_transform(gappy))


def theirs(peer, name):
    try:
        return mixed_filled_by(peer, name, SEED)
    except Exception as error:  # miceforest fails on rare levels, in several ways
        print(f"   ({peer} fails on {name}: {type(error).__name__})", file=sys.stderr)
        return None


def share_error(frame, gappy, n_draws=10):
    """Return the most by which a level's share in the draws misses that of hidden cells.

    Two standard errors of the hidden cells' share are allowed for.
    """
    imputer = WeightedLowRankImputer(sample_posterior=True).set_output(transform="pandas")
    imputer.fit(gappy)
    draws = [imputer.set_params(random_state=s).transform(gappy) for s in range(n_draws)]
    misses = [0.0]
    for name in frame.select_dtypes("category"):
        hidden = gappy[name].isna() & frame[name].notna()
        drawn = sum(draw[name][hidden].value_counts(normalize=True) for draw in draws)
        truth = frame[name][hidden].value_counts(normalize=True)
        shares = frame[name].value_counts(normalize=True)
        allowed = 2 * np.sqrt(shares * (1 - shares) / hidden.sum())
        misses.append(((drawn / n_draws - truth).abs() - allowed).max())
    return max(misses)


def run(options):
    ratios, names = [], ["ours", *MIXED_PEERS]
    columns = *names, "speed-up", "time with an identifier", "excess error in drawn shares"
    with table("Wrong levels; RMSE of the numbers", "table", *columns) as row:
        for name, read in MIXED.items():
            frame = read()
            gappy = hide_in_frame(frame, SEED)
            runs = [ours(gappy), *(theirs(p, name) for p in MIXED_PEERS)]
            found = np.array(
                [errors(r[1], frame, gappy) if r else (np.nan, np.nan) for r in runs]
            )
            with_names = ours(gappy.assign(name=[f"row {i}" for i in gappy.index]))[0]
            speeds = runs[1][0] / runs[0][0], with_names / runs[0][0]
            ratios.append([*(found / found[1]).ravel(), *speeds])
            cells = ("fails" if np.isnan(a) else f"{a:.3f}; {b:.3f}" for a, b in found)
            row(name, *cells, *speeds, f"{share_error(frame, gappy):.3f}")
        means = [geometric_mean(v[np.isfinite(v)]) for v in np.transpose(ratios)]
        cells = (f"{a:.3f}; {b:.3f}" for a, b in np.reshape(means[:-2], (-1, 2)))
        row("geometric mean / the forest's", *cells, *means[-2:], "")
