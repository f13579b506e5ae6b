"""The rock and the sides on the whole mesh, whatever the spaces."""
