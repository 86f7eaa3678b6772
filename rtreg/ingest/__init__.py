"""One adapter for each protocol. docs/protocol.md describes the native one."""
