"""Each piece as a result of statsmodels."""
