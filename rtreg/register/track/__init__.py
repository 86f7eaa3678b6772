"""Slice-to-volume tracking: a pose for each slice, or group of slices acquired at once."""
