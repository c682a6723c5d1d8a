"""Tables, summaries, plots and GeoJSON, from a fitted model."""
