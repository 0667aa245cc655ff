"""Noise: its realizations, its modes and the filter functions."""
