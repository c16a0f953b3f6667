"""Private. Solve, simulate, converge and check, put together."""
