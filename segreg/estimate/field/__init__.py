"""A field of correlated errors: its precision, its parameters, and kriging."""
