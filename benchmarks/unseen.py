"""The default imputer on tables that played no part in setting its defaults."""

import numpy as np

from .imputation import trial
from .tables import surveyed_tables
from .tools import geometric_mean, table

N_TABLES = 30
USED_IN_DEVELOPMENT = 300  # of the survey's first tables, at most
PEERS = "forest", "IterativeImputer", "KNNImputer"


def run(options):
    tables = surveyed_tables(N_TABLES, skip=USED_IN_DEVELOPMENT)
    trials = [trial(X, "20%", PEERS) for _, X in tables]
    columns = "peer", "our error / its", "tables where it wins", "the worst", "speed-up"
    with table(f"{len(trials)} further tables with 20% hidden", *columns) as row:
        for peer in PEERS:
            times, errors = np.transpose(
                [np.divide(runs["ours"], runs[peer]) for runs, _, _ in trials]
            )
            summary = geometric_mean(errors), np.sum(errors > 1), errors.max()
            row(peer, *summary, 1 / geometric_mean(times))
    print(f"90% intervals cover {np.mean([covered for _, covered, _ in trials]):.0%}")
