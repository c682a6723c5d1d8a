"""Arrays in, partition out. Start at `finding.py`; nothing here knows of frames or formulas."""
