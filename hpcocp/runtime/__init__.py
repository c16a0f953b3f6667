"""Private. The ranks, their shared errors and counters, matrices and linear solvers."""
