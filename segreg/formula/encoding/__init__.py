"""Evaluated expressions in, the arrays of a `Design` out."""
