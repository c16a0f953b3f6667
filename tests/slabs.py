"""Draws nonlinear control problems on a slab, and holds each verdict of hpcocp against SciPy on the independent solver.

./run python tests/slabs.py FIRST LAST [FOLDER] takes the seeds from FIRST to before LAST. The folder keeps SciPy's
optima for the next run, and the case of each seed as SEED.toml.
"""

import argparse
import tempfile
import time
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import tomli_w
from mpi4py import MPI
from nonlinear.draw import draw
from nonlinear.judge import RIGHT, WRONG, Finding, judge

import hpcocp


def trial(seed, folder, overrides):
    """Gives the finding, and the sweeps and CPU seconds that hpcocp took."""
    slab, began = draw(seed), time.process_time()
    if folder:
        Path(folder, f"{seed}.toml").write_text(tomli_w.dumps(slab.case()))
    with tempfile.TemporaryDirectory() as output:
        try:
            result = hpcocp.solve(hpcocp.load_case(slab.case(), overrides), MPI.COMM_SELF, output=output)
        except Exception as error:  # the other seeds go on
            return Finding("failed", repr(error)), 0, time.process_time() - began
        seconds = time.process_time() - began
        return judge(slab, result, folder), result.summary["sweeps"], seconds


def main(seeds, folder=None, iterations=None):
    """Returns whether no verdict was wrong."""
    warnings.filterwarnings("ignore", "hpcocp", UserWarning)
    if folder:
        Path(folder).mkdir(parents=True, exist_ok=True)
    counts, sweeps, overrides = Counter(), [], {"solver.iterations": iterations} if iterations else {}
    for seed in seeds:
        finding, taken, seconds = trial(seed, folder, overrides)
        counts[finding.kind] += 1
        sweeps.append(taken)
        kind = finding.kind if finding.kind in RIGHT else finding.kind.upper()
        print(f"seed {seed}: {kind}, in {taken} sweeps and {seconds:.1f} s: {finding.words}", flush=True)
    right, wrong = (sum(counts[kind] for kind in kinds) for kinds in (RIGHT, WRONG))
    kinds = ", ".join(f"{count} {kind}" for kind, count in counts.most_common())
    print(f"{right} of {len(sweeps)} converge, and {wrong} get a wrong verdict", end=" ")
    print(f"({kinds}); sweeps: median {np.median(sweeps):g}, most {max(sweeps)}")
    return not wrong


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int)
    parser.add_argument("last", type=int)
    parser.add_argument("folder", nargs="?")
    parser.add_argument("--iterations", type=int, help="gives up sooner than hpcocp would, to save time")
    arguments = parser.parse_args()
    raise SystemExit(not main(range(arguments.first, arguments.last), arguments.folder, arguments.iterations))
