"""What ``time`` and ``groups`` share: a Gaussian over many rows, blended with a row's own.

The Gaussian is linear, and covers patches of like features. A model of single rows sees
all features, and may follow curves. With ``y, V`` the mean and variance of a gap under the
first, and ``m, S`` under the second::

    share = V / (V + odds * S)
    fill = y + share * (m - y),        variance = V + share * (S - V)

Each feature's ``odds`` are learned from hidden entries.

An entry whose weight ``w`` is below the typical one is an unknown too. It is measured with
the extra variance ``noise * (typical / w - 1)``, where ``noise`` is learned.
"""
