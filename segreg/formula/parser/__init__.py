"""The text of a formula in, its terms and expressions out."""
