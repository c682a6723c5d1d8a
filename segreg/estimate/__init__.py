"""The fitting loop, and the models that it can run. Start at `loop.py`."""
