"""What is reported about each volume."""
