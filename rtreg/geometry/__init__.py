"""Grids and rigid transforms. Numbers only."""
