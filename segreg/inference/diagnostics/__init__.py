"""What the residuals and the rows say against a fit."""
