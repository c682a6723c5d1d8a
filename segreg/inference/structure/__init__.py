"""The test of one piece against several."""
