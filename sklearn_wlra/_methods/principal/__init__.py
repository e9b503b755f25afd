"""Principal components of the covariance that a table is expected to have."""
