"""Shared terms, absorbed effects, families and Huber's loss, as a step of the loop."""
