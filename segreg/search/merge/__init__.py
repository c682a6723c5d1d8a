"""The paper's greedy merging. Start at `algorithm.py`, which is its Algorithm 1."""
