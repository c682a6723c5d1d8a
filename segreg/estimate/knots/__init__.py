"""The layout of lines that meet at knots."""
