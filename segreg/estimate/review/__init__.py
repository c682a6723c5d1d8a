"""What a search's residuals say of its assumptions: dependence, weights and outliers."""
