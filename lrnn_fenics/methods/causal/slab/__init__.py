"""Stage two: a slab's form, blocks and loads."""
