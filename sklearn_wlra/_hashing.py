"""Pseudo-random numbers as a function of a counter, as in the generator SplitMix64."""

import numpy as np

from ._typing import Array


def mixed(bits: Array) -> Array:
    """Scramble 64-bit integers, one to one."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits


def hashed(counters: Array) -> Array:
    return mixed((counters + 1).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15))


def as_uniform(bits: Array) -> Array:
    """Return numbers in [0, 1), from the leading bits."""
    return (bits >> np.uint64(11)) / 2.0**53
