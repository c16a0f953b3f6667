"""Sizes past which input is refused at once. They lie well above real use."""

CASE_BYTES = 16 << 20
SERIES_BYTES = 256 << 20
FORMULA_LETTERS = 20_000
FORMULA_DEPTH = 100
FORMULA_OPERATIONS = 100_000  # with every parameter written out
STEPS = 10_000_000
UNKNOWNS = 2_000_000_000  # PETSc's usual 32-bit indices
INPUT_CELLS = 200_000_000  # held by one rank, before refinement
REFINEMENTS = 24
