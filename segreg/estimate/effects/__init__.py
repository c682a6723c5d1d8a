"""Fixed effects of any number of levels, without their columns."""
