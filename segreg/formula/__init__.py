"""Text and a frame in, a `Design` out; the same for new data."""
