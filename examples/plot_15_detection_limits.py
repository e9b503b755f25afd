"""
Values below a detection limit
==============================

The lowest third of three constituents of the wine table is hidden, as if an instrument
could not detect it. An imputer that takes those gaps for random fills them above the limit,
and half the limit gives every wine the same value. ``censoring="left"`` uses both the limit
and the rest of the row.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_wine

from sklearn_wlra import WeightedLowRankImputer

wine = load_wine(as_frame=True).data
names = ["total_phenols", "flavanoids", "color_intensity"]
limits = wine[names].quantile(1 / 3)
gappy = wine.assign(**wine[names].mask(wine[names] < limits))

imputer = WeightedLowRankImputer().set_output(transform="pandas")
fills = {
    "censoring=None": imputer.fit_transform(gappy),
    "limit / 2": gappy.fillna(limits / 2),
    'censoring="left"': imputer.set_params(
        censoring="left", max_value=dict(limits)
    ).fit_transform(gappy),
}

fig, axes = plt.subplots(1, 3, figsize=(10, 4.2), layout="constrained")
for ax, name in zip(axes, names, strict=True):
    hidden = gappy[name].isna()
    truth = wine[name][hidden]
    for (label, filled), colour in zip(fills.items(), ["C1", "C7", "C0"], strict=True):
        error = np.sqrt(np.mean((filled[name][hidden] - truth) ** 2))
        ax.plot(
            truth, filled[name][hidden], ".", color=colour, label=f"{label}: {error:.2f}"
        )
    ax.axline((limits[name], limits[name]), slope=1, color="k", linewidth=0.7)
    ax.axhline(limits[name], color="k", linestyle=":", linewidth=0.7)
    ax.set(title=name, xlabel="True value")
    ax.legend(
        title="RMSE", fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.17)
    )
axes[0].set_ylabel("Fill (dotted: the limit)")
plt.show()
