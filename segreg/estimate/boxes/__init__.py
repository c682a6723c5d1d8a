"""The layout of rectangles, each with coefficients of its own."""
