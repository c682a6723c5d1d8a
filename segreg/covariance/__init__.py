"""The covariance of the errors: fixed and random effects, Vecchia, REML and kriging."""
