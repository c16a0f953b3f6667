"""Cartridges and wires along a path, which the mesh need not resolve."""
