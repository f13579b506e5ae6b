"""Stage one: which features each cell gets."""
