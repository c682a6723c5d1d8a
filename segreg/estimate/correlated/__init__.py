"""Errors that resemble their neighbours'. Start at `estimator.py`."""
