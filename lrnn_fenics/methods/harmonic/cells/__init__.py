"""From the rock in a cell to its matrices."""
