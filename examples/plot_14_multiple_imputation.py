"""
Pooling a regression by Rubin's rules
=====================================

One filled table treats its fills as data, so its intervals are too narrow, and its slopes
can be too steep. Multiple imputation analyses several drawn tables and pools the results.

We regress the progress of diabetes on three measurements. Older patients more often lack
their blood test and their outcome, so the gaps are missing at random.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats
from sklearn.datasets import load_diabetes
from statsmodels.formula.api import ols

from sklearn_wlra import WeightedLowRankImputer

whole = load_diabetes(as_frame=True).frame
whole = (whole - whole.mean()) / whole.std()
gappy, rng = whole.copy(), np.random.default_rng(0)
for name in ("bmi", "s5", "target"):
    gappy[name] = whole[name].mask(rng.random(len(whole)) < 0.7 * whole.age.rank(pct=True))


def regression(table):
    return ols("target ~ bmi + bp + s5", table).fit()


# %%
# Fit once, with the outcome among the columns. Each seed then draws new parameters, and a
# table from those.

imputer = WeightedLowRankImputer(sample_posterior=True).set_output(transform="pandas")
imputer.fit(gappy)
tables = [imputer.set_params(random_state=seed).transform(gappy) for seed in range(20)]
fits = [regression(table) for table in tables]

# %%
# The pooled variance is the mean variance within the tables, plus that between them. The
# degrees of freedom are Barnard and Rubin's.

slopes, m, complete = (
    pd.DataFrame([fit.params for fit in fits]),
    len(fits),
    fits[0].df_resid,
)
between = (1 + 1 / m) * slopes.var()
total = pd.DataFrame([fit.bse**2 for fit in fits]).mean() + between
missing = between / total
observed = (complete + 1) / (complete + 3) * complete * (1 - missing)
freedom = 1 / (missing**2 / (m - 1) + 1 / observed)
pooled = pd.DataFrame(
    {"slope": slopes.mean(), "margin": stats.t.isf(0.025, freedom) * np.sqrt(total)}
)
pooled.assign(missing_information=missing).round(2)

# %%
# The table of plain fills claims to know more than the table without gaps does. The pooled
# intervals are wider, and still narrower than those of the complete rows alone.


def interval(table):
    fit = regression(table)
    return pd.DataFrame({"slope": fit.params, "margin": fit.conf_int()[1] - fit.params})


results = {
    "Before the gaps": interval(whole),
    "Plain fills": interval(imputer.set_params(sample_posterior=False).transform(gappy)),
    "20 drawn tables, pooled": pooled,
    "Complete rows only": interval(gappy),
}
names = {"bmi": "Body mass index", "bp": "Blood pressure", "s5": "Triglycerides"}
_, ax = plt.subplots(figsize=(8, 4), layout="constrained")
for step, (label, result) in enumerate(results.items()):
    slope, margin = result.loc[list(names)].T.to_numpy()
    places, color = np.arange(3) + 0.17 * (step - 1.5), ["k", "C1", "C0", "0.6"][step]
    ax.errorbar(slope, places, xerr=margin, fmt="o", color=color, label=label)
ax.set_yticks(range(3), names.values())
ax.set(xlabel="Standardised slope, with its 95% interval", ylim=(2.5, -0.5))
ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
plt.show()
