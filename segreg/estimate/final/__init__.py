"""The reported fit of a partition."""
