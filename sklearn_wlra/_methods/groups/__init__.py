"""Rows in groups: a Gaussian of two levels, blended with the fill that ignores groups.

``effects``
    The covariances within and between groups, and their estimate from expected moments.
``posterior``
    The gaps' posterior, by one small solve for each row and one for each group.
"""
