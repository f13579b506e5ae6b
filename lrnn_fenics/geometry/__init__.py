"""DOLFINx meshes as arrays: cells, facet pairs, quadrature and point location."""
