"""The held-out error over ranks and penalties."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .axes import get_axes


class CrossValidationDisplay:
    """The held-out error for each rank and penalty, with the chosen pair marked.

    Parameters
    ----------
    n_components : array-like of shape (n_ranks,)
        The ranks.
    alphas : array-like of shape (n_alphas,)
        The penalties.
    errors : array-like of shape (n_ranks, n_alphas)
        The mean squared errors.
    chosen : tuple of (int, float), default=None
        The rank and the penalty to mark.

    Attributes
    ----------
    im_ : matplotlib AxesImage
        The surface.
    ax_ : matplotlib Axes
        Its axes.
    figure_ : matplotlib Figure
        Its figure.

    Examples
    --------
    >>> from sklearn_wlra import WeightedLowRankCV
    >>> from sklearn_wlra.datasets import make_weighted_low_rank
    >>> from sklearn_wlra.plot import CrossValidationDisplay
    >>> X, _, _ = make_weighted_low_rank(random_state=0)
    >>> search = WeightedLowRankCV([2, 3, 4], alphas=[0.1, 1.0]).fit(X)
    >>> CrossValidationDisplay.from_estimator(search).errors.shape
    (3, 2)
    """

    def __init__(
        self,
        n_components: ArrayLike,
        alphas: ArrayLike,
        errors: ArrayLike,
        *,
        chosen: tuple[int, float] | None = None,
    ) -> None:
        self.n_components = np.asarray(n_components)
        self.alphas = np.asarray(alphas)
        self.errors = np.asarray(errors)
        self.chosen = chosen

    def plot(self, ax: Any = None) -> CrossValidationDisplay:
        """Draw the surface.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw. By default in a new figure.

        Returns
        -------
        display : CrossValidationDisplay
            This display.
        """
        (ax,) = get_axes(ax)
        # Colours are spent near the minimum, where the choice is made.
        lowest, median = np.nanmin(self.errors), np.nanmedian(self.errors)
        highest = min(np.nanmax(self.errors), max(median, 1.5 * lowest))
        style = {"origin": "lower", "aspect": "auto", "cmap": "viridis_r"}
        self.im_ = ax.imshow(self.errors, vmin=lowest, vmax=highest, **style)
        ax.figure.colorbar(
            self.im_, ax=ax, label="Held-out mean squared error", extend="max"
        )
        ax.set_xticks(range(len(self.alphas)), [f"{alpha:.3g}" for alpha in self.alphas])
        ax.set_yticks(range(len(self.n_components)), self.n_components)
        ax.set(xlabel="alpha", ylabel="n_components")
        if self.chosen is not None:
            row = np.argmax(self.n_components == self.chosen[0])
            column = np.argmax(self.alphas == self.chosen[1])
            ax.plot(column, row, "*", color="crimson", markersize=16, label="chosen")
            ax.legend(loc="lower right")
        self.ax_, self.figure_ = ax, ax.figure
        return self

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None) -> CrossValidationDisplay:
        """Plot the ``cv_results_`` of a fitted search.

        Parameters
        ----------
        estimator : WeightedLowRankCV or GridSearchCV
            A fitted search over numeric ``n_components`` and ``alpha``, with the
            default scoring. Of other parameters, the best values are shown.
        ax : matplotlib Axes, default=None
            Where to draw. By default in a new figure.

        Returns
        -------
        display : CrossValidationDisplay
            The display.
        """
        check_is_fitted(estimator)
        try:
            results = estimator.cv_results_
            pairs = [_rank_and_alpha(params) for params in results["params"]]
        except (AttributeError, KeyError, ValueError) as error:
            raise ValueError(
                "estimator must be a WeightedLowRankCV, or a search over numeric "
                "n_components and alpha."
            ) from error
        (ranks, rows), (alphas, columns) = (
            np.unique(values, return_inverse=True) for values in zip(*pairs, strict=True)
        )
        errors = np.full((len(ranks), len(alphas)), np.nan)
        np.fmin.at(errors, (rows, columns), -results["mean_test_score"])
        if hasattr(estimator, "alpha_"):
            chosen = estimator.n_components_, estimator.alpha_
        else:
            chosen = pairs[np.argmin(results["rank_test_score"])]
        return cls(ranks, alphas, errors, chosen=chosen).plot(ax)


def _rank_and_alpha(params: dict[str, Any]) -> tuple[int, float]:
    short = {name.rpartition("__")[2]: value for name, value in params.items()}
    return int(short["n_components"]), float(short["alpha"])
