"""The space-time schemes."""
