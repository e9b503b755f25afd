"""Variational Bayes: ALS that carries covariances, and learns its own penalties.

The model, for row i and column j, with offsets as further coordinates, is::

    x_ij ~ N(b_i'a_j, 1 / (w_ij tau_j))
    b_i ~ N(mu, S_b)        a_j ~ N(0, S_a)        tau_j ~ Gamma(shape, rate)

The posterior is approximated by independent factors ``q(b_i) q(a_j) q(tau_j)``. The fit
minimises minus the evidence lower bound (ELBO)::

    F = sum_i KL(q(b_i) || N(mu, S_b)) + sum_j KL(q(a_j) || N(0, S_a))
        - sum_j log integral tau^(n_j / 2) exp(-tau e_j / 2) Gamma(tau) dtau + constant

where column j has ``n_j`` entries and ``e_j = sum_i w_ij E[(x_ij - b_i'a_j)^2]``. A sweep
(`sweeps`) takes each factor and each prior to its optimum, so ``F`` only falls::

    rows      C_i = (S_b^-1 + sum_j w_ij tau_j E[a_j a_j'])^-1
              b_i = C_i (S_b^-1 mu + sum_j w_ij tau_j x_ij a_j)
              mu = mean b_i,    S_b = mean E[b_i b_i'] - mu mu'
    columns   C_j = (S_a^-1 + tau_j sum_i w_ij E[b_i b_i'])^-1
              a_j = C_j tau_j sum_i w_ij x_ij b_i,    S_a = mean E[a_j a_j']
    noise     tau_j = (shape + n_j / 2) / (rate + e_j / 2)

Both priors have full covariance matrices. That is the same model as whitened scores with
one prior variance for each component (automatic relevance determination), rotated into
that basis after every sweep, but it leaves the columns' covariances where they are.
`stages` chooses the rank.

References
----------
A. Ilin and T. Raiko, "Practical approaches to principal component analysis in the presence
of missing values", Journal of Machine Learning Research 11 (2010), 1957-2000.
"""
