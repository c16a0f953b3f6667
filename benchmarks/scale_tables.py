"""How time and memory go with the steps, the unknowns and the ranks."""

import json
import re
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from cost_tables import logged
from measure import ROOT, Run, command, ours, paired, table, timed


def _size(cells: list[int], steps: int) -> list[str]:
    return [f"mesh.cells={cells}", f"time.steps={steps}", "output.every=0"]


def _megabytes(run: Run) -> str:
    return f"{run['peak_memory_mb']:,.0f} MB"


def memory() -> str:
    short, free = "solver.iterations=12", ["control.source.lower=-inf", "control.source.upper=inf"]
    cases = [
        ("`newton`, cost 1e-4", "distributed", _size([256, 256], 128), 1),
        ("the same on 2 ranks", "distributed", _size([256, 256], 128), 2),
        ("`newton`, cost 1e-6", "distributed", [*_size([128, 128], 64), "parameters.alpha=1e-6"], 1),
        ("`newton`, a wave", "distributed", [*_size([128, 128], 64), "equation.type=wave", "parameters.alpha=0.1"], 1),
        ("`quasi-newton`", "distributed", [*_size([128, 128], 128), "solver.method=quasi-newton", short], 1),
        (
            "`dual-newton`",
            "distributed",
            [*_size([128, 128], 128), "solver.method=dual-newton", "parameters.alpha=0.01"],
            1,
        ),
        ("`all-at-once`", "distributed", [*_size([96, 96], 48), "solver.method=all-at-once", *free], 1),
        ("three heaters in 3D", "heaters", _size([64, 32, 24], 32), 1),
        ("the same, finer", "heaters", _size([96, 48, 24], 16), 1),
    ]
    rows = []
    for name, case, overrides, ranks in cases:
        predicted = json.loads(timed([*command("check", case, overrides, ranks), "--json"], ranks == 1)[1])["memory_mb"]
        run = ours(case, *overrides, ranks=ranks, status=3 if short in overrides else 0)
        size = f"{run['unknowns']:,} x {run['steps']}"
        rows.append([name, size, f"{predicted:,.0f} MB", _megabytes(run), f"{predicted / run['peak_memory_mb']:.2f}"])
    return table(["Work", "Unknowns x steps", "`check` says", "Measured", "Ratio"], rows)


def two_ranks() -> str:
    rows = []
    for case, cells, steps in (
        ("heaters", [48, 24, 12], 128),
        ("heaters", [64, 32, 24], 32),
        ("heaters", [160, 80, 40], 20),
        ("distributed", [256, 256], 32),
    ):
        overrides = [*_size(cells, steps), "exact={}"]
        contenders = (partial(ours, case, *overrides, ranks=ranks, options=["-log_view"]) for ranks in (1, 2))
        one, two = paired(*contenders, budget=600)
        product = [seconds / count for count, seconds in (logged(run, "MatMult") for run in (one, two))]
        work = f"`{case}`, {one['unknowns']:,} unknowns in {len(cells)}D, {steps} steps"
        ratios = (one.seconds / two.seconds, product[0] / product[1])
        rows.append([work, f"{one.seconds:.1f} s", f"{two.seconds:.1f} s", *(f"{ratio:.2f}" for ratio in ratios)])
    return table(["Work", "1 rank", "2 ranks", "Times faster", "The same for a matrix product"], rows)


def large() -> str:
    """A nonlinear optimisation on half a million unknowns, which takes some ten minutes."""
    overrides = [*_size([180, 90, 30], 60), "time.scheme=cn1"]
    run = ours("platen", *overrides, ranks=2)
    work = f"`platen`, {run['unknowns']:,} unknowns, {run['steps']} steps, {run['ranks']} ranks"
    row = [work, f"{run.seconds:.0f} s", run["sweeps"], _megabytes(run)]
    return table(["Work", "Time", "Sweeps", "Peak memory of a rank"], [row])


def many_ranks() -> str:
    rows = []
    with tempfile.TemporaryDirectory(dir=ROOT) as folder:
        counter, source = Path(folder, "counter.so"), ROOT / "benchmarks/count_messages.c"
        link = [f"-I{sys.prefix}/include", f"-L{sys.prefix}/lib", f"-Wl,-rpath,{sys.prefix}/lib", "-lmpi"]
        subprocess.run(["cc", "-shared", "-fPIC", source, "-o", counter, *link], check=True)
        # Ranks that share a core must give it up while they wait.
        variables = {"LD_PRELOAD": str(counter), "MPIR_CVAR_POLLS_BEFORE_YIELD": "1"}
        for ranks in (1, 2, 4, 8):
            size = _size([112, 56, 28], 10)
            options = ["-log_view", "-ksp_rtol", "1e-10"]
            run = ours("heaters", *size, ranks=ranks, options=options, **variables)
            idle = ours("heaters", *size, "solver.iterations=0", ranks=ranks, options=options, status=3, **variables)
            totals = [whole - part for whole, part in zip(_counts(run), _counts(idle), strict=True)]
            each = [f"{total / (run['solves'] - idle['solves']):.0f}" for total in totals]
            rows.append([ranks, run["iterations"], run["sweeps"], *each, _megabytes(run)])
    headings = ["Ranks", "Newton steps", "Sweeps", "CG iterations", "Reductions", "Messages", "Peak memory"]
    return table(headings, rows)


def _counts(run: Run) -> list[int]:
    """Iterations, and the reductions and messages of the busiest rank."""
    counts = [[int(word) for word in line] for line in re.findall(r"counted (\d+) (\d+)", run["log"])]
    return [logged(run, "PCApply")[0], *(max(column) * (run["ranks"] > 1) for column in zip(*counts, strict=True))]
