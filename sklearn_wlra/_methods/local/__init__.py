"""Local models: an average over mixtures of Gaussians, for clusters, curves and skew.

Real tables are linear only piece by piece. A tree (`tree`) starts from the linear model,
and halves its clusters level after level. Each level is a mixture, fitted by an EM step,
in which a cluster's covariance is shrunk toward its parent's::

    C = (S + nu prior) / (N + nu),        prior = share * C_parent + floor

Here ``N`` counts the cluster's rows and ``S`` is their scatter, with the gaps' conditional
covariance added. A level predicts a row's gaps by each cluster's conditional mean ``m_c``,
weighted by the cluster's responsibility ``r_c`` for the observed entries. The prediction
is::

    w_0 linear + sum over views and levels of  w  mean over trees of  sum_c r_c m_c

A wide table is cut into patches of like features, with a tree for each (`cover`). A view is
the table as it is, or with logarithms of its skewed features (`warp`). The weights are not
negative, sum to 1, and minimise the squared error at entries that the first trees did not
see (stacking, in `blend`). Deep levels win on some tables and lose on others, and those
weights are what makes the method safe. The whole is one mixture, which gives the variances
and the draws (`model`).

The constants are set by the "imputation" benchmark, on other seeds than it reports.
"""
