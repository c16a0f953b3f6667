"""Private. Time grids, schemes, and the forward and adjoint sweeps."""
