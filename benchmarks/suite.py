"""A problem for each kind of control, physics and limit, beside the fastest peer. All stop at optimality 1e-6."""

import statistics
import tomllib
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from measure import ROOT, Run, ours, paired, peer, table

STOPPED_AFTER = 900  # seconds, for a peer that would need longer; its ratio then stays out of the mean


class Problem(NamedTuple):
    kind: str
    case: str
    overrides: Sequence[str]
    peer: str
    words: Sequence[object]
    script: str = "peer.py"

    @property
    def path(self) -> Path:
        own = ROOT / "benchmarks" / "cases" / f"{self.case}.toml"
        return own if own.exists() else ROOT / "jobs" / f"{self.case}.toml"


def _classic(kind: str, case: str, cells: list[int], steps: int, cost: float | None = None) -> Problem:
    overrides = [f"mesh.cells={cells}", f"time.steps={steps}", *[f"parameters.alpha={cost}"] * bool(cost)]
    words = [case, "--cells", *cells, "--steps", steps, "--optimality", 1e-6, *["--cost", cost] * bool(cost)]
    return Problem(kind, case, overrides, "scipy", words)


def _further(kind: str, name: str, case: str = "", *overrides: str, seconds: int = STOPPED_AFTER) -> Problem:
    return Problem(kind, case or name, overrides, "scipy", [name, "--seconds", seconds], "suite.py")


PROBLEMS = [
    _classic("sources in time", "heaters", [48, 24, 12], 128, 1e-6),
    _classic("one source, little to optimise", "oscillation", [150, 150], 256),
    _classic("a source in space and time, cost 1e-4", "distributed", [256, 256], 128, 1e-4),
    _classic("the same, cost 1e-6", "distributed", [256, 256], 128, 1e-6),
    _further("a flux in space and time", "flux", "roast", "mesh.cells=[192,192]", "control.flame.cost=1e-4"),
    _further("an initial state", "initial", "initial", "equation.lumped=false", "time.scheme=sdirk2"),
    _further("a parameter in time", "ambient", seconds=60),  # ten minutes do not take it to the optimality either
    _further("stationary, in space", "stationary", "stationary-patch", "mesh.cells=[512,256]"),
    _further("a wave", "wave"),
    _further("data in T, radiation", "platen", "platen", "time.scheme=cn1"),
    _further("concrete, peak and spread", "concrete"),
    Problem("Dirichlet, a floor", "floor", [], "ipopt", ["floor"]),
    Problem("space and time, a ceiling", "plateau", [], "ipopt", ["plateau"]),
]


def _ours(problem: Problem, *more: str) -> Run:
    return ours(problem.path, *problem.overrides, "output.every=0", "exact={}", *more)


def _on_coarser_mesh(problem: Problem) -> Run:
    cells = tomllib.loads(problem.path.read_text())["mesh"]["cells"]
    for override in (own for own in problem.overrides if own.startswith("mesh.cells")):
        cells = tomllib.loads(override)["mesh"]["cells"]
    return _ours(problem, f"mesh.cells={[count // 2 for count in cells]}")


def _measured(problem: Problem) -> tuple[float | None, list[object]]:
    """Gives the ratio, unless the peer was stopped, and the row."""
    other_run = partial(peer, problem.peer, *problem.words, script=problem.script)
    own, other = paired(partial(_ours, problem), other_run, budget=25)
    short = other.report.get("optimality", 0) > 1e-6
    ratio = other.seconds / own.seconds
    work = f"IPOPT, {other['iterations']} iterations" if problem.peer == "ipopt" else f"{other['sweeps']} sweeps"
    row = [
        f"`{problem.case}`: {problem.kind}",
        f"{own['unknowns']:,} x {max(own['steps'], 1)}",
        f"{own.seconds:.1f} s, {own['peak_memory_mb']:.0f} MB",
        f"{own['sweeps']} ({_on_coarser_mesh(problem)['sweeps']})",
        f"{other.seconds:.1f} s, {other['peak_memory_mb']:.0f} MB, {work}",
        f"{'over ' * short}{ratio:.1f}",
        f"{abs(other['objective'] / own['objective'] - 1):.0e}",
    ]
    print(*row, sep=" | ", flush=True)
    return None if short else ratio, row


def suite() -> str:
    ratios, rows = zip(*map(_measured, PROBLEMS), strict=True)
    finished = statistics.geometric_mean(ratio for ratio in ratios if ratio)
    mean = ["Geometric mean, without stopped peers", "", "", "", "", f"{finished:.1f}", ""]
    headings = ["Problem", "Unknowns x steps", "hpcocp", "Sweeps", "Peer", "Times faster", "Objectives differ by"]
    return table(headings, [*rows, mean])
