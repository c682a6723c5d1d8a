"""Arrays in, partition out. Nothing here knows of frames or formulas."""
