"""Predictions and their intervals, for new rows of any kind of frame."""
