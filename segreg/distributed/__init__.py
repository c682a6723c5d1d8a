"""The same stages over a Dask frame, in a few passes."""
