"""A parameter study on sub-communicators: how well the mould can follow its ramp with stronger heaters.

    mpirun -n 4 python jobs/study.py [FOLDER]

The ranks form groups of two, and each group solves its share of the cases.
"""

import sys
from pathlib import Path

from mpi4py import MPI

from hpcocp import load_case, solve  # this starts PETSc, so every rank must do it

WATTS = (500, 700, 900, 1200)
RANKS_PER_CASE = 2

world = MPI.COMM_WORLD
group, groups = world.rank // RANKS_PER_CASE, -(-world.size // RANKS_PER_CASE)
comm = world.Split(group)
folder = Path(sys.argv[1] if len(sys.argv) > 1 else "results/study")
mould = load_case(Path(__file__).with_name("mould.toml"), {"output.every": 0, "output.accuracy": False})

found = {}
for watts in WATTS[group::groups]:
    case = load_case(mould, {f"control.{heater}.upper": watts for heater in ("left", "middle", "right")})
    result = solve(case, comm, output=folder / str(watts), resume=True)
    found[watts] = (result.summary["objective"], result.table("probes")["far"].max())

everything = world.gather(found if comm.rank == 0 else {})
if everything:
    print("watts  objective  far probe's peak")
    for watts, (objective, peak) in sorted(item for part in everything for item in part.items()):
        print(f"{watts:5}  {objective:9.3f}  {peak:.1f}")
