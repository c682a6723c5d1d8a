"""A model in given pieces: losses, IRLS, the estimates and the sandwich."""
