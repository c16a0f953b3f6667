"""Private. Trajectories and restart points on disk."""
