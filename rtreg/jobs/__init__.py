"""Offline jobs on recorded images, over the engine that the server uses."""
