"""Draws control problems with uncertain data, and holds each result against fresh samples on an independent solver.

./run python tests/unsure.py FIRST LAST takes the seeds from FIRST to before LAST.
"""

import argparse
import tempfile
import time
import warnings
from unittest import mock

import numpy as np
from doubtful.draw import KINDS, draw
from doubtful.judge import ALLOWED, Finding, judge
from mpi4py import MPI

import hpcocp
from hpcocp.studies.uncertain import survey


def trial(seed):
    """Gives the finding, the summary's entry `uncertain`, and the CPU seconds that hpcocp took.

    A model as small as these gets more runs than it needs. Odd seeds make do with as few as a large one.
    """
    slab, began = draw(seed), time.process_time()
    small = 0 if seed % 2 else survey.SMALL_MODEL
    with tempfile.TemporaryDirectory() as folder, mock.patch.object(survey, "SMALL_MODEL", small):
        try:
            result = hpcocp.solve(hpcocp.load_case(slab.case(folder)), MPI.COMM_SELF, output=f"{folder}/results")
        except Exception as error:  # the other seeds go on
            return Finding(misses=[repr(error)]), {}, time.process_time() - began
        seconds = time.process_time() - began
        return judge(slab, result, seed), result.summary["uncertain"], seconds


def main(seeds):
    """Returns whether no result missed."""
    warnings.filterwarnings("ignore", "hpcocp", UserWarning)
    findings = []
    for seed in seeds:
        finding, told, seconds = trial(seed)
        findings.append(finding)
        work = f"{told.get('rounds')} rounds, {len(told.get('scenarios', []))} scenarios, {told.get('runs')} last runs"
        chances = [f"{chance:.1%} for {confidence:.0%}" for confidence, chance in finding.chances]
        words = "; ".join(chances + [f"MISS: {miss}" for miss in finding.all_misses])
        kind = f"{len(told.get('parameters', []))} {KINDS[seed % len(KINDS)]}"
        print(f"seed {seed}: {kind}, {work}, {seconds:.1f} s: {words}", flush=True)
    chances = np.reshape([pair for finding in findings for pair in finding.chances], (-1, 2))
    for confidence in np.unique(chances[:, 0]):
        found = chances[chances[:, 0] == confidence, 1]
        print(f"{len(found)} limits bind at {confidence:.0%}, and hold for {found.min():.1%} to {found.max():.1%}")
    for kind, allowed in ALLOWED.items():
        if errors := [finding.errors[kind] for finding in findings if kind in finding.errors]:
            beyond = f"{sum(error > allowed for error in errors)} of {len(errors)} above {allowed:g}"
            print(f"{kind}: median {np.median(errors):.2g}, largest {max(errors):.2g}; {beyond}")
    missed = sum(bool(finding.all_misses) for finding in findings)
    print(f"{missed} of {len(findings)} have a miss")
    return not missed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int)
    parser.add_argument("last", type=int)
    arguments = parser.parse_args()
    raise SystemExit(not main(range(arguments.first, arguments.last)))
