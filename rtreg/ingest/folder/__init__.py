"""A folder that a scanner exports its files to."""
