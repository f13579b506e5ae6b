"""Errors that no richer solve on the same mesh would show, for the methods that step in time."""
