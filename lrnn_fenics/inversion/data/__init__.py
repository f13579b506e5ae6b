"""Recorded traces made ready for an inversion: chosen, cleaned, filtered and weighted."""
