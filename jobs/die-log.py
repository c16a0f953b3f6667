"""Makes up the log of the trial in die-trial.toml: python jobs/die-log.py > jobs/die-synthetic.csv"""

import tempfile
from pathlib import Path

import numpy as np
from mpi4py import MPI
from scipy.signal import lsim

from hpcocp import load_case, simulate

K, H, LAG, NOISE = 26, 18, 20, 0.5  # in W/(m K), W/(m^2 K), s and K
PROBES = {"tc1": [0.07, 0.08], "tc2": [0.1, 0.08]}

truth = {"parameters.k": K, "parameters.h": H, "uncertain": {}, "output.probes": PROBES}
finer = {"mesh.refine": 1, "time.steps": 800, "output.every": 0, "output.accuracy": False}
with tempfile.TemporaryDirectory() as folder:
    case = load_case(Path(__file__).with_name("die-trial.toml"), truth | finer)
    table = simulate(case, MPI.COMM_SELF, output=folder).table("probes")

seconds = np.arange(0, 2401, 3)
rises = [np.interp(seconds, 60 * table["t"], table[name]) - 20 for name in PROBES]
lagging = np.array([20 + lsim(([1], [LAG, 1]), rise, seconds)[1] for rise in rises])  # LAG dy/dt = T - y
readings = lagging + np.random.default_rng(0).normal(0, NOISE, lagging.shape)

print(
    f"# Synthetic: made by jobs/die-log.py from k = {K}, h = {H} and lag = {LAG} in SI units, with a noise of {NOISE}"
)
print("time [min]," + ",".join(f"{name} [degC]" for name in PROBES))
for time, *row in np.column_stack([seconds / 60, *readings])[5::5]:
    print(f"{time:g}," + ",".join(f"{reading:.2f}" for reading in row))
