"""The coefficients' covariance, their comparison and their shrinkage."""
