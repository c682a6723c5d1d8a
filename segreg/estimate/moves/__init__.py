"""Improve a partition under a model's own cost, where that is not the search's."""
