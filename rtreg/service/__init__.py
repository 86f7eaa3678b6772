"""What running as a service takes: settings, logs, caches, and checks of the machine."""
