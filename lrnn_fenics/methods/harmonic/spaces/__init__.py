"""Which neurons each facet and cell gets."""
