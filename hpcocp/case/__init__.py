"""Private. A case file as a validated, immutable description. Needs neither PETSc nor MPI."""
