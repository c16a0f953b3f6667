"""Sizes past which input is refused at once. They lie well above real use."""

CASE_BYTES = 16 << 20
DECK_BYTES = 4 << 30  # of a Nastran deck, with the files that it includes
DECK_FILES = 10_000
MESH_BYTES = 32 << 30
DRAWING_BYTES = 512 << 20
DRAWING_CELLS = 20_000_000  # Gmsh needs about 1 kB for each
TAGS = 1000  # values of an integer field that stand for groups
NESTING = 100  # of lists and tables
ENTRIES = 10_000  # of one kind, such as [[control]]
STEPS = 10_000_000
AUTOMATIC_STEPS = 200_000
KNOTS = 1000
UNCERTAIN = 30  # parameters
UNKNOWNS = 2_000_000_000  # PETSc's usual 32-bit indices
INPUT_CELLS = 200_000_000  # held by one rank, before refinement
INSTANCE_BYTES = 16 << 30  # of an Abaqus deck, with a part counted once for each of its instances
ENCLOSURE_FACETS = 20_000  # their dense factorisation takes 3.2 GB
REFINEMENTS = 24
