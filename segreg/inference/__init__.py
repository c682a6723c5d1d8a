"""A design and a partition in; fits, predictions, intervals, tests and diagnostics out."""
