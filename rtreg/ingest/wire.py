"""What the native protocol's two ends share."""

VERSION = 1
DEFAULT_ENDPOINT = "tcp://127.0.0.1:8471"
DTYPES = ("uint8", "int16", "uint16", "float32", "complex64")
