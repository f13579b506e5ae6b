"""Stage three: solving slab after slab."""
