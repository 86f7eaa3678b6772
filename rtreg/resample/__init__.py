"""Resampling by shears. Numbers only."""

INTERPOLATIONS = ("heptic", "quintic", "cubic", "linear", "nearest", "fourier", "regridding")
