"""Runs in progress."""
