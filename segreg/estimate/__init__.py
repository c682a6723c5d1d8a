"""The search for pieces under any model, and its reported fit. Start at `selecting.py`."""
