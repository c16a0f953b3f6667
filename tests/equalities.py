"""Tries whether equal cases give equal results: ./run [mpirun -n 2] python tests/equalities.py 0-9 [FEATURE...]

Each seed deals all the features of features.py into groups, and writes each group's case in every other way.
With features named, only those are combined.
"""

import random
import sys
import tempfile
import traceback
import warnings
from collections import Counter
from pathlib import Path

from compare import say, seeds_in
from equal import geometry, wording
from equal.twins import differences, sprayed
from features import FEATURES, are_alternatives
from mpi4py import MPI
from pairs import refusal
from runner import Runner

import hpcocp

GROUP = 6
WAYS = [
    wording.renamed,
    wording.respelled,
    wording.controlled,
    wording.in_kelvin,
    geometry.moved,
    geometry.turned,
    geometry.split,
    geometry.with_a_stage_that_never_comes,
    geometry.slab_in_2d,
    geometry.slab_in_3d,
]


def dealt(seed):
    """Each feature is in one group, and no group is refused."""
    groups = []
    for name in random.Random(seed).sample(list(FEATURES), len(FEATURES)):
        for group in groups:
            fits = len(group) < GROUP and not any(are_alternatives(name, other) for other in group)
            if fits and not refusal([*group, name]):
                group.append(name)
                break
        else:
            groups.append([name])
    return groups


def outcomes(run, names, seed, ways=WAYS):
    """Yields the name of each way that applies; "equal", "different", "refused" or "failed"; and why."""
    results = {}

    def simulated(case):
        if repr(case) not in results:
            results[repr(case)] = run.simulate(case)
        return results[repr(case)]

    for way in ways:
        if twins := way(sprayed(names), random.Random(f"{seed} {sorted(names)}"), run.folder):
            try:
                faults = differences(twins, simulated(twins.first), simulated(twins.second))
                yield way.__name__, "different" if faults else "equal", "; ".join(faults[:4])
            except hpcocp.InputError as error:
                yield way.__name__, "refused", " ".join(str(error).split())
            except Exception:  # it is reported, and the other ways still run
                yield way.__name__, "failed", traceback.format_exc(limit=-3)


def main(seeds, *names):
    counts = Counter()
    for seed in seeds_in(seeds):
        for group in [names] if names else dealt(seed):
            with tempfile.TemporaryDirectory() as folder:
                for way, status, why in outcomes(Runner(Path(MPI.COMM_WORLD.bcast(folder))), group, seed):
                    counts[status] += 1
                    if status != "equal":
                        say(f"{status}: {way}, {seed}", *group, f"\n    {why}")
                MPI.COMM_WORLD.barrier()
    say(", ".join(f"{counts[status]} {status}" for status in ("equal", "different", "refused", "failed")))
    return bool(counts["different"] or counts["failed"])


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "hpcocp")
    sys.exit(main(*sys.argv[1:]))
