"""The estimators of rigid motion. Numbers only."""
