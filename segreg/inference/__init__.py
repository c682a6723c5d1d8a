"""What follows from a fitted model: predictions, intervals, tests and diagnostics."""
