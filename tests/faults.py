"""Kills runs at random moments and resumes them: ./run python tests/faults.py [ROUNDS] [SEED] [RUN...]"""

import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
from support import ENVIRONMENT, ROOT, command, hpcocp, job, sets, wait_until

from hpcocp import Result

# Each has enough iterations, and enough output, for a kill to land in either.
RUNS = {
    "linear": (
        job("distributed"),
        *sets("mesh.cells=[48,48]", "time.steps=24", "solver.method=quasi-newton", "parameters.alpha=1e-3"),
    ),
    "nonlinear": (job("platen"), *sets("mesh.cells=[10,4,3]", "time.steps=10")),
    "staged": (ROOT / "tests/data/staged.toml",),
    "constrained": (job("ceiling"), *sets("time.steps=30")),
    "uncertain": (
        job("platen"),
        *sets("mesh.cells=[10,4,3]", "time.steps=10", 'constraint=[{type="maximum",limit=720}]'),
        *sets("parameters.e=0.8", 'boundary.0.emissivity="e"', "uncertain.e={sigma=0.03}"),
    ),
}


def descendants(pid):
    children = []
    with suppress(OSError):
        children = [
            int(word) for path in Path(f"/proc/{pid}/task").glob("*/children") for word in path.read_text().split()
        ]
    return [process for child in children for process in (child, *descendants(child))]


def is_alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def kill_somewhere(case, folder, draw, seconds):
    """Says where the kill landed."""
    trigger, delay = draw.choice([("history.csv", seconds)] * 2 + [("solution.h5.partial", 0.03)])
    words = command("solve", *case, "-o", folder, ranks=2)
    with subprocess.Popen(
        words, env=ENVIRONMENT, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as process:
        wait_until(lambda: (folder / trigger).exists() or process.poll() is not None)
        family = descendants(process.pid)
        time.sleep(draw.uniform(0, delay))
        # One rank, as when a node fails, or everything at once.
        for pid in draw.choice([family[-1:], family[-2:-1], [*family, process.pid]]):
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        process.wait(60)
    wait_until(lambda: not any(map(is_alive, family)))
    if (folder / "summary.json").exists():
        return "after the end"
    return "in the output" if list(folder.glob("solution.*")) else "in the optimisation"


def trial(rounds, seed, base, names=tuple(RUNS)):
    """The runs take turns. It yields a line for each round."""
    draw = random.Random(seed)
    for name in names:
        hpcocp("solve", *RUNS[name], "-o", base / name, ranks=2)
    for index in range(rounds):
        name = names[index % len(names)]
        whole = Result(base / name)
        folder, ranks = base / str(index), draw.randint(1, 3)
        where = kill_somewhere(RUNS[name], folder, draw, np.ptp(whole.table("history")["seconds"]))
        hpcocp("solve", *RUNS[name], "-o", folder, "--resume", ranks=ranks, timeout=600)
        result = Result(folder)
        gap = abs(result.summary["objective"] / whole.summary["objective"] - 1)
        assert result.summary["status"] == "converged" and gap < 1e-5, (name, gap)
        assert np.abs(result.field("state") - whole.field("state")).max() < 1e-3 * np.ptp(whole.field("state")), name
        assert list(result.table("history")["iteration"]) == list(range(result.summary["iterations"] + 1))
        assert where == "after the end" or not list(folder.rglob("*.partial"))
        yield f"round {index}, {name}: killed {where}, resumed on {ranks}, objective off by {gap:.0e}"


def main(rounds="200", seed="0", *names):
    with tempfile.TemporaryDirectory() as folder:
        for line in trial(int(rounds), int(seed), Path(folder), names or tuple(RUNS)):
            print(line, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
