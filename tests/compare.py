"""Holds hpcocp against the independent solver: ./run [mpirun -n 2] python tests/compare.py 0-999 [FOLDER]

Seeds are ranges or numbers, as in 0-99,250. Each trial that is not right is printed with its case,
and with a FOLDER it is kept there instead.
"""

import shutil
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
from mpi4py import MPI
from trials.draw import draw
from trials.judge import Verdict, judge

COMM = MPI.COMM_WORLD


def say(*words):
    if COMM.rank == 0:
        print(*words, flush=True)


def seeds_in(text):
    ranges = [[int(end) for end in part.split("-")] for part in text.split(",")]
    return [seed for ends in ranges for seed in range(ends[0], ends[-1] + 1)]


def tried(seed, folder, keep):
    trial = draw(seed)
    try:
        verdict = judge(trial, folder, COMM)
    except Exception:  # it is reported, and the other seeds still run
        verdict = Verdict("failed", [traceback.format_exc(limit=-3)])
    if verdict.status != "right":
        say(f"{seed} {verdict.status}{' on the finer grids' * verdict.refined}:", *trial.features)
        say(*(f"    {reason}" for reason in verdict.reasons))
        if not keep and (folder / "case.toml").exists():
            say((folder / "case.toml").read_text())
    COMM.barrier()
    if verdict.status == "right" and COMM.rank == 0:
        shutil.rmtree(folder)
    return verdict


def main(seeds, keep=None):
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(COMM.bcast(keep or scratch)).resolve()
        verdicts = [tried(seed, folder / str(seed), keep) for seed in seeds_in(seeds)]
    counts = Counter(verdict.status for verdict in verdicts)
    say(", ".join(f"{counts[status]} {status}" for status in ("right", "wrong", "refused", "failed")))
    if right := [verdict for verdict in verdicts if verdict.status == "right"]:
        median, ninth, worst = 100 * np.quantile([verdict.error for verdict in right], [0.5, 0.9, 1])
        say(f"Of the right ones, {sum(verdict.refined for verdict in right)} needed the finer grids to tell.")
        say(f"Their mean errors: median {median:.2f} %, ninth decile {ninth:.2f} %, largest {worst:.2f} %.")
    say(f"{time.process_time():.0f} s of CPU")
    return bool(counts["wrong"] or counts["failed"])


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "hpcocp")
    sys.exit(main(*sys.argv[1:]))
