"""The default search, which lowers one cost over all cuts. Start at `refiner.py`."""
