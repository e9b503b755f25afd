"""
Gaps in a series, and in a panel
================================

statsmodels ships the weekly readings of carbon dioxide on Mauna Loa. We hide fifteen months
of them. With ``time=True`` the imputer finds the yearly cycle and carries it across the
gap, where interpolation draws a straight line. Its draws wander as the readings do.
"""

import matplotlib.pyplot as plt
import numpy as np
from statsmodels.datasets import co2, grunfeld

from sklearn_wlra import WeightedLowRankImputer

readings = co2.load_pandas().data
gappy = readings.copy()
gappy.loc["1980-03":"1981-05"] = np.nan

imputer = WeightedLowRankImputer(time=True, sample_posterior=True).fit(gappy)
mean, std = (part[:, 0] for part in imputer.reconstruct(gappy, return_std=True))
draw = imputer.set_params(random_state=0).transform(gappy)[:, 0]

weeks, is_gap = gappy.index, gappy["co2"].isna().to_numpy()
fig, ax = plt.subplots(figsize=(9, 4), layout="constrained")
low, high = mean - 1.645 * std, mean + 1.645 * std
ax.fill_between(weeks, low, high, where=is_gap, alpha=0.25, label="90% interval")
ax.plot(weeks, np.where(is_gap, mean, np.nan), label="imputed")
ax.plot(weeks, np.where(is_gap, draw, np.nan), linewidth=0.8, label="one draw")
ax.plot(gappy.interpolate()["co2"].where(is_gap), "--", label="interpolated")
ax.plot(readings, "k.", markersize=3, label="readings, hidden in the gap")
ax.set(xlim=weeks[weeks.searchsorted(["1978", "1984"])], ylim=(330, 348), ylabel="ppm")
ax.legend(ncols=2)

# %%
# A panel holds one series for each group: here eleven firms over twenty years. The keys go
# in the index, so that the output holds only numbers. We hide a fifth of the entries.

panel = np.log(grunfeld.load_pandas().data.set_index(["firm", "year"]))
is_hidden = np.random.default_rng(0).random(panel.shape) < 0.2

errors = {}
for name, keys in {
    "each row alone": {},
    "groups": {"groups": "firm"},
    "groups and time": {"groups": "firm", "time": "year"},
}.items():
    filled = WeightedLowRankImputer(**keys).fit_transform(panel.mask(is_hidden))
    errors[name] = np.sqrt(np.mean((filled - panel.to_numpy())[is_hidden] ** 2))

fig, ax = plt.subplots(figsize=(6, 2), layout="constrained")
ax.barh(list(errors), list(errors.values()))
ax.set_xlabel("RMSE of the hidden logarithms")
plt.show()
