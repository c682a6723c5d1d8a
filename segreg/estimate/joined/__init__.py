"""Lines that meet: where they bend, and how many times."""
