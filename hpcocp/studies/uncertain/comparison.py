"""What is kept of the optimum for the nominal values, from which the cost of safety is measured."""

from functools import partial
from typing import Any

from hpcocp.discrete.problem import Problem
from hpcocp.expr.arrays import Array
from hpcocp.output.controls import FoundControls
from hpcocp.output.files.tables import table_text
from hpcocp.studies.run import NOMINAL_CONTROL, Run
from hpcocp.studies.uncertain import figures
from hpcocp.studies.uncertain.findings import Findings

_OF_A_LIMIT = ("satisfied", "chance", "chance_everywhere", "chance_error", "confidence", "worst_margin")


def keep_controls(run: Run, problem: Problem, u: Array) -> dict[str, float]:
    """Writes the controls that vary in time alone, and gives those that are one number."""
    found = FoundControls(problem.controls.blocks, problem.controls.unpack(u))
    columns = found.step_columns(partial(problem.clock.true_times, numbers=found.numbers))
    if len(columns) > 1:
        run.team.on_root(lambda: run.folder.write(NOMINAL_CONTROL, table_text(columns)))
    return found.numbers


def of_limits(findings: Findings) -> dict[str, dict[str, Any]]:
    """Gives how each limit fares, by its name."""
    entries = {}
    for key, limit in findings.limits.items():
        whole = figures.of_limit(findings.distribution, limit)
        entry = entries[key.removeprefix("constraint.")] = {name: whole[name] for name in _OF_A_LIMIT}
        if (findings.points[findings.has_broken_down] == limit.worst_run()[0]).all(axis=1).any():
            entry["worst_margin"] = None  # the model has no solution there
    return entries
