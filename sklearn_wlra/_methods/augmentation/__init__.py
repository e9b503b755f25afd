"""The posterior of a row's mean and covariance, for proper multiple imputation.

Rubin's rules hold if each table is drawn from parameters that are themselves drawn. Data
augmentation samples those (`fit`). It alternates between drawing the gaps, and drawing
the parameters given the n completed rows, with their mean ``m`` and scatter ``S``::

    C ~ inverse Wishart(n - 1 + nu, S + nu T)        mu ~ N(m, C / n)

``T`` is the covariance of the fitted model. It is worth ``nu = 4 p^2 / n`` rows, so a
table with many rows for each feature keeps every link that low rank would drop.

`transform` has no training rows. So some samples are kept, as deviations from their centre,
and a seed makes new parameters from a random combination of those (`posterior`). A table
that is too wide or too sparse for that draws each feature's loadings and noise instead.

References
----------
M. A. Tanner and W. H. Wong, "The calculation of posterior distributions by data
augmentation", Journal of the American Statistical Association 82, 1987.

J. L. Schafer, "Analysis of Incomplete Multivariate Data", Chapman and Hall, 1997.
"""
