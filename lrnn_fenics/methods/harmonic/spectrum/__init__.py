"""The band of frequencies, and the way back to time."""
