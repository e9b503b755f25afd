"""A Gaussian with a full covariance, fitted by EM.

A row is ``x ~ N(mu, C)``, and ``P = C^-1``. An entry of weight 1 is ``x_j`` itself. One of
weight ``w`` has the noise ``psi_j / w``, of which ``C`` already holds ``psi_j``. So the
*unknown* entries M of a row are its gaps and those of weight below 1, which are measured
with the precision ``lambda_j = w / (psi_j (1 - w))``. With ``d = y - mu``, zero at gaps::

    K = P_MM + diag(lambda)
    E[x_M] = y_M - K^-1 (P d)_M        Cov[x_M] = K^-1

A row costs one Cholesky factorisation of the order of M, whatever the spectrum of ``C``.

References
----------
R. J. A. Little and D. B. Rubin, "Statistical Analysis with Missing Data", Wiley, 2002.
"""
