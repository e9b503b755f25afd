"""Scatter beyond the error bars: a noise variance of ``a_j / w + b_j``.

With ``t_j`` the feature's typical weight, its *floor* is ``c_j = t_j b_j / a_j``. That
noise is the plain one of a weighted fit, at the effective weight::

    w' = w (1 + c_j) / (1 + c_j w / t_j)

So ``w' = w`` at the typical weight, and ``w'`` stays below ``t_j (1 + 1 / c_j)``.
"""
