"""Private. The result files."""
