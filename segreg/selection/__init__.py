"""Which pieces, under any model. Start at `selecting.py`."""
