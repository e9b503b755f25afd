"""Logarithms for positive features that span decades, such as masses and incomes.

The inner model sees ``z = log(x + offset)``, where the offset is mostly zero. If it gives
z a mean ``m`` and a variance ``v``, then::

    fill + offset = exp(m + v/2 * fade(v))        std = (fill + offset) sqrt(exp(v) - 1)

That is the log-normal mean while ``fade`` is 1. For a large ``v`` the mean is set by a tail
that no one has seen, so ``fade`` falls to 0 and leaves the median.

A squared error in the caller's units sees only a feature's largest values, so it cannot
choose the scale. The log density of left-out entries, with the Jacobian of the logarithm,
sees them all. A feature gets logarithms if that is higher with them.
"""
