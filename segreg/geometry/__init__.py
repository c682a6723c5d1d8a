"""Boxes that tile a space, with no response in sight: ranks, partitions and walls."""
