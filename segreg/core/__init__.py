"""Kernels and threads, moments and QR, boxes and ranks. Nothing here knows of frames."""
