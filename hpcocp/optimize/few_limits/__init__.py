"""A projected quasi-Newton method, for large fields under a few limits."""
