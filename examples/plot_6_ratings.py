"""
Sparse ratings
==============

In these simulated ratings a few users and items account for most entries.
``center="both"`` fits an offset for each user and each item, ``alpha="auto"`` learns the
penalties, and ``reconstruct(at=...)`` predicts chosen entries without a dense matrix. The
model's own error bars follow its real errors, from new users to regular ones.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.sparse import coo_array

from sklearn_wlra import WeightedLowRank
from sklearn_wlra.datasets import make_weighted_low_rank

X, _, _ = make_weighted_low_rank(
    8000,
    1000,
    rank=5,
    noise=0.5,
    missing=0.98,
    pattern="power_law",
    sparse=True,
    random_state=0,
)
rng, X = np.random.default_rng(0), X.tocoo()
users, items = X.row, X.col
ratings = 3 + X.data + rng.normal(0, 0.4, 8000)[users] + rng.normal(0, 0.4, 1000)[items]
test = rng.random(X.nnz) < 0.2
train = coo_array((ratings[~test], (users[~test], items[~test])), shape=X.shape)

model = WeightedLowRank("auto", alpha="auto", center="both").fit(train)
predicted, std = model.reconstruct(train, at=(users[test], items[test]), return_std=True)

known = np.bincount(users[~test], minlength=8000)[users[test]]
group = np.digitize(known, [3, 6, 12, 24, 48])
labels = ["0-2", "3-5", "6-11", "12-23", "24-47", "48 or more"]
curves = {
    "Error of the item's mean": (model.mean_[items[test]] - ratings[test], "s-", "0.6"),
    f"Error of the model (rank {model.n_components_})": (
        predicted - ratings[test],
        "o-",
        "C0",
    ),
    "Its predicted standard deviation": (std, "--", "C1"),
}
fig, ax = plt.subplots(layout="constrained")
for label, (values, style, colour) in curves.items():
    rms = np.sqrt(np.bincount(group, values**2) / np.bincount(group))
    ax.plot(labels, rms, style, color=colour, label=label)
ax.set(xlabel="Ratings known for the user", ylabel="RMS on held-out ratings", ylim=0)
ax.legend()
plt.show()
