"""The parameters of a fit, checked."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import ClassVar, get_args

import numpy as np

from .._objective.descent import Budget
from .._parameters import check_amount, check_choice, check_count, invalid, is_auto
from .._solver_types import Solver
from .._typing import (
    Array,
    Auto,
    Center,
    Damping,
    Fallback,
    Hessian,
    InitName,
    Jacobian,
    LinearSolverName,
    Seed,
    Unstored,
)
from ..solvers import ALS, GaussNewton, LevenbergMarquardt, Newton

_TOL = 1e-9  # the published optima have seven digits
_VARIATIONAL_TOL = 1e-3  # later sweeps only prune, which costs time and a little accuracy
# A large ridge fit creeps on for ever among components that fit noise equally well.
_RIDGE_TOL, _MANY_ENTRIES = 1e-7, 500_000

_SOLVER_CHOICES = {
    "jacobian": get_args(Jacobian),
    "hessian": get_args(Hessian),
    "fallback": get_args(Fallback),
    "damping": get_args(Damping),
    "linear_solver": get_args(LinearSolverName),
    "scaling": (True, False),
    "accelerate": (True, False),
}


def _check_solver(solver: object) -> None:
    if not isinstance(solver, ALS | GaussNewton | LevenbergMarquardt | Newton):
        also = ", or an object from sklearn_wlra.solvers"
        check_choice("solver", solver, ("auto", "als", "varpro"), also)
        return
    for name, value in solver.get_params().items():
        if name == "als_steps":
            check_count("solver__als_steps", value, 0)
        elif name == "proximal":
            check_amount("solver__proximal", value)
        else:
            check_choice(f"solver__{name}", value, _SOLVER_CHOICES[name])
    if isinstance(solver, Newton) and solver.linear_solver == "qr":
        raise ValueError(
            'Newton cannot use linear_solver="qr", which needs a Jacobian. Use '
            '"cholesky" or "cg", or LevenbergMarquardt.'
        )


@dataclass(frozen=True)
class Settings:
    """The estimators' parameters under the same names."""

    n_components: int | Auto
    alpha: float | Auto
    missing_weight: float = 0.0
    unstored: Unstored = "missing"
    center: Center = True
    scale: bool = False
    solver: Solver = "auto"
    init: InitName | Array = "auto"
    n_init: int = 1
    max_iter: int = 1000
    tol: float | Auto = "auto"
    warm_start: bool = False
    n_jobs: int | None = None
    random_state: Seed = None
    verbose: int = 0
    noise_floor: float = 1e-9  # of a feature's variance, with alpha="auto"

    # These describe the method, so a subclass may have others.
    rank_is_limited: ClassVar[bool] = True  # by the shape of the data
    short_row_fate: ClassVar[str] = ", and get the minimum-norm solution."
    undetermined_advice: ClassVar[str] = (
        'For PCA use WeightedPCA. Otherwise set alpha="auto", raise alpha, or lower '
        "n_components."
    )

    def __post_init__(self) -> None:
        if not is_auto(self.n_components):
            check_count("n_components", self.n_components, also=', or "auto"')
        for name in ("alpha", "tol"):
            if not is_auto(getattr(self, name)):
                check_amount(name, getattr(self, name), also=', or "auto"')
        check_amount("missing_weight", self.missing_weight)
        check_choice("unstored", self.unstored, ("missing", "zero"))
        check_choice("center", self.center, (True, False, "both"))
        check_choice("scale", self.scale, (True, False))
        check_choice("warm_start", self.warm_start, (True, False))
        check_count("n_init", self.n_init)
        check_count("max_iter", self.max_iter)
        if not isinstance(self.verbose, bool):
            check_count("verbose", self.verbose, 0)
        if self.n_jobs is not None and (
            not isinstance(self.n_jobs, numbers.Integral) or self.n_jobs == 0
        ):
            raise invalid("n_jobs", self.n_jobs, "None or an integer other than 0")
        seeds = np.random.RandomState, np.random.Generator, type(None)
        if not isinstance(self.random_state, seeds):
            check_count("random_state", self.random_state, 0, ", a RandomState or None")
        if isinstance(self.init, str) or np.ndim(self.init) != 2:
            also = ", or an array shaped like components_"
            check_choice("init", self.init, ("auto", "svd", "random"), also)
        _check_solver(self.solver)
        self._check_combination()

    def _check_combination(self) -> None:
        if not self.is_variational:
            if self.rank is None and self.alpha == 0:
                raise ValueError(
                    'n_components="auto" needs alpha > 0 or alpha="auto": with alpha=0 '
                    "a higher rank always fits better."
                )
            return
        if self.missing_weight > 0:
            raise ValueError(
                'missing_weight cannot go with alpha="auto", which learns its own '
                "regularisation. Set missing_weight=0, or give a numeric alpha."
            )
        solver = self.solver
        if (
            solver.proximal > 0
            if isinstance(solver, ALS)
            else solver not in ("auto", "als")
        ):
            raise ValueError(
                f'solver={solver!r} cannot go with alpha="auto", which is fitted by plain '
                'ALS sweeps. Use solver="auto", or give a numeric alpha.'
            )

    @property
    def is_variational(self) -> bool:
        return is_auto(self.alpha)

    @property
    def is_least_squares(self) -> bool:
        """Whether the objective treats rows and columns alike, with no constraint."""
        return not self.is_variational

    @property
    def ridge(self) -> float:
        """``alpha``, where it is a number."""
        return 0.0 if self.alpha == "auto" else self.alpha

    @property
    def is_unpenalised(self) -> bool:
        return self.alpha == 0 and self.missing_weight == 0

    @property
    def rank(self) -> int | None:
        return None if is_auto(self.n_components) else int(self.n_components)

    def budget(self, n_entries: int) -> Budget:
        tol = self.tol
        if is_auto(tol) and self.is_variational:
            tol = _VARIATIONAL_TOL
        elif is_auto(tol):
            tol = _RIDGE_TOL if self.ridge > 0 and n_entries >= _MANY_ENTRIES else _TOL
        return Budget(self.max_iter, float(tol))

    def check_against(self, shape: tuple[int, int]) -> None:
        """Refuse what cannot go with data of this shape."""
        n_samples, n_features = shape
        if self.rank is not None and self.rank > min(shape) and self.rank_is_limited:
            raise ValueError(
                f"n_components={self.rank} must be at most min(n_samples, n_features), "
                f"and X has n_samples={n_samples} and n_features={n_features}."
            )
        if isinstance(self.init, str):
            return
        init = np.asarray(self.init, float)
        rank = self.rank or int(np.clip(len(init), 1, min(shape)))
        if init.shape != (rank, n_features) or not np.isfinite(init).all():
            raise ValueError(
                f"init must be finite and shaped like components_, {(rank, n_features)}. "
                f"Its shape is {init.shape}."
            )
