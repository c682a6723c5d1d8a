"""Least squares on arrays: additive moments for the search, QR for the reported fit."""
