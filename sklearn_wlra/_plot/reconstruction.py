"""The data beside the model."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from .._blocks.block import Block
from .._docs import shared_docs
from .._typing import Array, Axes, MatrixLike
from .axes import feature_labels, get_axes, label_features


class ReconstructionDisplay:
    """The data, the reconstruction and the residuals, with the gaps in grey.

    Parameters
    ----------
    data : array-like of shape (n_samples, n_features)
        NaN where an entry is missing.
    reconstruction : array-like of shape (n_samples, n_features)
        The model's values.
    feature_names : array-like of shape (n_features,), default=None
        Labels for the features.
    label : str, default="Value"
        What the colours show.
    outliers : array-like of shape (n_samples, n_features), default=None
        Which entries to mark with a cross.

    Attributes
    ----------
    images_ : list of three matplotlib AxesImage
        The panels.
    axes_ : list of three matplotlib Axes
        Their axes.
    figure_ : matplotlib Figure
        Their figure.

    Examples
    --------
    >>> from sklearn_wlra import WeightedLowRank
    >>> from sklearn_wlra.datasets import make_weighted_low_rank
    >>> from sklearn_wlra.plot import ReconstructionDisplay
    >>> X, _, _ = make_weighted_low_rank(random_state=0)
    >>> display = ReconstructionDisplay.from_estimator(WeightedLowRank(3).fit(X), X)
    >>> [ax.get_title() for ax in display.axes_]
    ['Data (gaps in grey)', 'Reconstruction', 'Residuals']
    """

    def __init__(
        self,
        data: ArrayLike,
        reconstruction: ArrayLike,
        *,
        feature_names: ArrayLike | None = None,
        label: str = "Value",
        outliers: ArrayLike | None = None,
    ) -> None:
        self.outliers = None if outliers is None else np.asarray(outliers, bool)
        self.data = np.asarray(data)
        self.reconstruction = np.asarray(reconstruction)
        self.feature_names = None if feature_names is None else np.asarray(feature_names)
        self.label = label

    def plot(self, ax: Axes = None) -> ReconstructionDisplay:
        """Draw the three panels.

        Parameters
        ----------
        ax : matplotlib Axes or three of them, default=None
            Where to draw. By default in a new figure.

        Returns
        -------
        display : ReconstructionDisplay
            This display.
        """
        axes = self.axes_ = get_axes(ax, 3, figsize=(12, 4.5), sharey=True)
        from matplotlib import colormaps

        residuals = self.data - self.reconstruction
        is_usual = np.isfinite(self.data)
        if self.outliers is not None and (is_usual & ~self.outliers).any():
            is_usual &= ~self.outliers
        values = tuple(np.percentile(self.data[is_usual], [0.5, 99.5]))
        spread = np.percentile(np.abs(residuals[is_usual]), 99) or 1.0
        panels = [
            ("Data (gaps in grey)", self.data, "viridis", values),
            ("Reconstruction", self.reconstruction, "viridis", values),
            ("Residuals", residuals, "RdBu_r", (-spread, spread)),
        ]
        self.images_ = []
        for panel, (title, image, colours, limits) in zip(axes, panels, strict=True):
            cmap = colormaps[colours].with_extremes(bad="0.6")
            style = {
                "aspect": "auto",
                "interpolation": "nearest",
                "clim": limits,
            }
            self.images_.append(panel.imshow(image, cmap, **style))
            panel.set_title(title)
            label_features(panel, self.feature_names)
        if self.outliers is not None:
            where = np.nonzero(self.outliers)[::-1]
            for panel, colour in ((axes[0], "r"), (axes[2], "k")):
                panel.scatter(*where, s=9, c=colour, marker="x", linewidths=0.7)
            axes[0].set_title("Data (gaps in grey, outliers crossed)")
        axes[0].set_ylabel("Sample")
        self.figure_ = axes[0].figure
        self.figure_.colorbar(self.images_[1], ax=axes[1], label=self.label)
        self.figure_.colorbar(self.images_[2], ax=axes[2])
        return self

    @classmethod
    @shared_docs
    def from_estimator(
        cls,
        estimator: BaseEstimator,
        X: MatrixLike,
        *,
        weights: MatrixLike = None,
        ax: Axes = None,
    ) -> ReconstructionDisplay:
        """Plot some rows beside a fitted estimator's reconstruction of them.

        Parameters
        ----------
        estimator : estimator
            A fitted estimator of this package. With ``scale=True``, values are shown
            standardised. With ``robust=True``, outliers are marked. Of a mixed table, the
            encoded features are shown.
        $X
        $weights
        ax : matplotlib Axes or three of them, default=None
            Where to draw. By default in a new figure.

        Returns
        -------
        display : ReconstructionDisplay
            The display.
        """
        outliers, label = None, "Value"
        with estimator._query(X, weights) as query:
            is_mixed = getattr(estimator, "_is_mixed", False)
            values = np.asarray(
                query.reconstruction()
                if is_mixed
                else estimator._reconstructed(query, None, False)[0]
            )
            blocks = query.observations.blocks(query.pool)
            data = np.asarray(blocks.stack(values.shape, float, _with_nan))
            if getattr(estimator, "_is_robust", False):
                outliers = np.asarray(estimator._outlier_probabilities(query)) > 0.5
        if getattr(estimator, "scale", False):
            data, values = (
                (v - estimator.mean_) / estimator.scale_ for v in (data, values)
            )
            label = "Standardised value"
        names = feature_labels(estimator)
        return cls(data, values, feature_names=names, label=label, outliers=outliers).plot(
            ax
        )


def _with_nan(block: Block) -> Array:
    entries = block.to_dense().entries.to_dense()
    return np.where(entries.observed, entries.values, np.nan)
