"""Private. Arguments, progress, signals and exit codes."""
