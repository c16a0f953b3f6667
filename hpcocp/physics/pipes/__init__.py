"""Pipes that the mesh need not resolve: their route through the cells, the field about their bores, and their water."""
