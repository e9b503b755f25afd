"""A likelihood for gaps that are known to lie in an interval, as below a detection limit.

The chance that a value x gives such a gap is::

    rho + (1 - rho) (Phi((high - x) / omega) - Phi((low - x) / omega))

A known limit has ``rho = omega = 0``. With dropout, the limit is soft, some values are lost
at random, and both are learned (`dropout`).

Expectation propagation turns each such gap into a value with a weight. Let the rest of its
row give the signal a mean ``m`` and a variance ``v``, let the noise be ``psi``, and let
``Z(m)`` be the gap's chance. With ``g = (log Z)'`` and ``h = -(log Z)''`` (`moments`)::

    fill = m + s2 g,        variance = s2 - s2^2 h,        s2 = v + psi
    pseudo-observation = m + g / h,        its weight = psi h / (1 - v h)

Each row iterates this on its own (`model`). The fit alternates between pseudo-observations
and an ordinary weighted fit of them (`fit`), which is Newton's method on the Tobit model.

References
----------
T. P. Minka, "Expectation propagation for approximate Bayesian inference", Uncertainty in
Artificial Intelligence 17 (2001), 362-369.
"""
