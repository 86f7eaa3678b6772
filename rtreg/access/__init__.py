"""Who may come in: keys, addresses, and the privacy of files."""
