"""Pieces that cannot be told apart, tied to one fit."""
