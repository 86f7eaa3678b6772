"""The HTTP API, the stream and the dashboard."""
