"""Docstring entries that several public objects share.

A line that holds only ``$name`` is replaced by the entry of that name. A mixin
brings its own in ``_doc_entries``.
"""

import re
import textwrap
from typing import TypeVar

Documented = TypeVar("Documented")

_ENTRIES = {
    "jacobian": """\
jacobian : {"kaufman", "golub_pereyra"}, default="kaufman"
    Kaufman's approximation of the Jacobian, or the whole one of Golub and Pereyra.""",
    "damping": """\
damping : {"marquardt", "nielsen", "gradient"}, default="marquardt"
    How the damping changes: tenfold, by the ratio of the actual to the predicted
    gain, or with the norm of the gradient.""",
    "scaling": """\
scaling : bool, default=False
    Damp each unknown in proportion to its own curvature (Marquardt scaling).""",
    "linear_solver": """\
linear_solver : {"auto", "cholesky", "qr", "cg"}, default="auto"
    How a step is solved. "cholesky" factors the curvature matrix, whose order is the
    shorter side times the rank. "qr" is slower and more accurate. "cg" stores no
    matrix. "auto" picks "cholesky" or "cg" by cost and memory.""",
    "als_steps": """\
als_steps : int, default=0
    ALS sweeps before the first step. They do not count as iterations.""",
    "model_parameters": """\
missing_weight : float, default=0.0
    Weight that pulls the missing entries toward the offsets.
$unstored
center : bool or "both", default=True
    True fits feature offsets jointly with the factors, unpenalised. "both" takes out
    the global mean and fits feature and sample offsets, shrunk like the factors.""",
    "solver_parameters": """\
solver : {"auto", "als", "varpro"} or solver object, default="auto"
    "auto" runs ALS for as long as that is cheap, then variable projection, and takes
    one SVD of complete, unweighted data. See :mod:`sklearn_wlra.solvers`.
init : {"auto", "svd", "random"} or array of shape (n_components, n_features), \
default="auto"
    The start. "svd" is the SVD of the mean-filled data, and "auto" improves that in
    preliminary stages that avoid poor minima. Neither depends on `random_state`.
n_init : int, default=1
    The most starts to try. Those after the first are random, and the best is kept.
max_iter : int, default=1000
    The most iterations in the final stage of a start.
tol : float or "auto", default="auto"
    Stop when the relative fall of the objective, the relative step or the relative
    gradient is below this. "auto" is 1e-9, or 1e-7 for a ridge fit to 500,000 entries
    or more. With ``alpha="auto"`` it is the fall for each observed entry, and "auto"
    is 1e-3. 0 runs until no step descends.
warm_start : bool, default=False
    Start from the previous fit, which may have had another rank or penalty.
$n_jobs
$random_state
$verbose""",
    "attributes": """\
components_ : ndarray of shape (n_components, n_features)
    Orthonormal rows, by falling singular value, with signs as in ``PCA``.
singular_values_ : ndarray of shape (n_components,)
    Of the low-rank part. Zero for a component that is not used.
explained_variance_ : ndarray of shape (n_components,)
    The variance of the training scores along each component.
explained_variance_ratio_ : ndarray of shape (n_components,)
    Their shares of the total variance, which sum to at most 1.
mean_ : ndarray of shape (n_features,)
    The feature offsets, in the units of ``X``.
scale_ : ndarray of shape (n_features,)
    What each feature was divided by.
noise_variance_ : ndarray of shape (n_features,)
    With ``alpha="auto"`` only: the noise at weight 1, in the units of ``X``.
n_components_ : int
    The number of components.
objective_ : float
    The final objective; with ``alpha="auto"``, minus the evidence lower bound.
history_ : ndarray of shape (n_iter,)
    The objective after each iteration of the final stage.
n_iter_ : int
    The length of that history.
converged_ : bool
    False if `max_iter`, a callback or a rise of the objective ended the fit, or it has
    no minimum.
stop_reason_ : str
    "objective", "step", "gradient", "no_descent", "closed_form", "max_iter",
    "callback", "ascent", "no_minimum", or "undetermined" for a small fit that stopped
    once it knew that it would warn of its gaps.
solver_ : str
    What took the last step: "als", "varpro", "svd" or "variational".
$names""",
    "unstored": """\
unstored : {"missing", "zero"}, default="missing"
    What the entries that a sparse ``X`` does not store are. "zero" gives the result
    of ``X.toarray()`` without densifying.""",
    "n_jobs": """\
n_jobs : int, default=None
    Threads for the passes over the data. None is 1 and -1 is all cores.""",
    "random_state": """\
random_state : int, RandomState or Generator instance, default=None
    Seeds whatever is random. NumPy's global state is never used.""",
    "verbose": """\
verbose : int, default=0
    1 prints each stage and about a line a second, and 2 every iteration.""",
    "names": """\
n_features_in_ : int
    The number of features seen in `fit`.
feature_names_in_ : ndarray of shape (n_features,)
    Their names, if ``X`` had names that are all strings.""",
    "X": """\
X : {array-like, sparse matrix} of shape (n_samples, n_features)
    NaN, None, ``pd.NA``, null, masked and unstored entries are missing. A memory map
    is streamed, and a Dask array is processed where it lives.""",
    "y": """\
y : None
    Ignored.""",
    "split_y": """\
y : array-like of shape (n_samples,), default=None
    Only passed to a splitter in `cv`, such as ``StratifiedKFold``.""",
    "groups": """\
groups : array-like of shape (n_samples,), default=None
    Only passed to a splitter in `cv`, such as ``GroupKFold``.""",
    "weights": """\
weights : {array-like, sparse matrix}, default=None
    ``1 / sigma**2`` for each entry, and 0 for a missing one. Of the shape of ``X``,
    or (1, n_features) or (n_samples, 1).""",
    "sample_weight": """\
sample_weight : array-like of shape (n_samples,), default=None
    How many times each row counts.""",
}


def _expanded(text: str, entries: dict[str, str]) -> str:
    return re.sub(
        r"^( *)\$(\w+)$",
        lambda match: textwrap.indent(_expanded(entries[match[2]], entries), match[1]),
        text,
        flags=re.MULTILINE,
    )


def shared_docs(documented: Documented) -> Documented:
    """Expand the shared entries in a docstring."""
    if documented.__doc__:  # absent under python -OO
        entries = dict(_ENTRIES)
        for base in getattr(documented, "__mro__", ()):
            entries |= vars(base).get("_doc_entries", {})
        documented.__doc__ = _expanded(documented.__doc__, entries)
    return documented
