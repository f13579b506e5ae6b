"""Sun and Wang's three schemes, which couple all slabs and are solved by least squares."""
