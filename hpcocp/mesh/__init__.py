"""Private. Files and boxes as a distributed mesh with named sets."""
