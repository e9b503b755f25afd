"""The search for the best minimum of a least-squares or ridge fit.

`routes` holds the default start, `restarts` the random ones, and `growth` the choice of
rank. All are made of `stages`, and each stage runs one solver through `dispatch`.
"""
