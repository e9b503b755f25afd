"""Least squares with a ridge: the fit for a numeric ``alpha``.

It minimises, over the rows' unknowns ``b`` and the columns' ``a``::

    1/2 sum w (x - b'a)^2 + alpha/2 (|A|^2 + |B|^2)

Complete data with equal weights have a `closed_form`. Otherwise `search` looks for the best
minimum, with `als` and `varpro` as its solvers. `gap_check` tells whether the result
determines the gaps, and `grid` and `path` cross-validate the rank and the penalty.
"""
