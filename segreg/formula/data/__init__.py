"""Columns from any kind of frame, in a few plain types."""
