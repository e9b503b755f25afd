"""Rows in time: a vector autoregression, blended with the fill that ignores time.

``clock``
    Puts rows on a grid of even ticks, and cuts it into series.
``cycles``
    Finds periods, and predicts a tick from the same phase of other cycles.
``autoregression``
    The parameters, and their estimate from expected moments.
``smoothing``
    The gaps' Gaussian posterior, through its banded precision matrix.
"""
