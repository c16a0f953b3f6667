"""Private. Finite element spaces, assembly and point evaluation."""
