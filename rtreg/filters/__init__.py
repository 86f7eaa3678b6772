"""Filters for the artefacts that correcting a rotation leaves."""
