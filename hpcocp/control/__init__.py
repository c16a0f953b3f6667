"""Private. Control spaces, objectives, constraints and the reduced objective."""
