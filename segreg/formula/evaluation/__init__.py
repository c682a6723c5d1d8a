"""The value of an expression: run as Python if it is trusted, and otherwise interpreted."""
