"""Each limit's worst case, run once more and measured as the nominal case is."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from hpcocp.discrete.march import March
from hpcocp.discrete.problem import Problem
from hpcocp.discrete.scenarios import Scenarios, for_figures
from hpcocp.errors import Breakdown
from hpcocp.expr.arrays import Array
from hpcocp.output.files.tables import side_by_side
from hpcocp.output.recorders.margins import Margins
from hpcocp.runtime.activity import shown_as

ControlsOn = Callable[[Problem], Array]

_UNSOLVED: dict[str, Any] = {"margin": None, "value": None, "limit": None, "time": None, "point": []}


class Measured(NamedTuple):
    """The constraints' `entries` in the summary, by key, and the `columns` of their table over time."""

    entries: dict[str, dict[str, Any]]
    columns: dict[str, Array]


def _measured(scenarios: Scenarios, controls_on: ControlsOn, point: Array) -> Measured | None:
    """Gives None if the model has no solution there."""
    with scenarios.on_trial(point) as problem:
        u, nodes = controls_on(problem), problem.scheme.nodes
        true_nodes = problem.clock.true_times(nodes, problem.controls.numbers(u))
        margins = Margins(problem.state_constraints, nodes, true_nodes, list(problem.space.mesh.part.axes))
        march = March(for_figures(problem), u, scenarios.scratch)
        path, recurrence = march.path, march.recurrence

        def visit(m: int) -> None:
            if m < path.pieces:
                margins.record(m, (path.read(m), path.read(m + 1)), recurrence.u)
                if m in problem.stepper.arrivals:
                    margins.record_arrival(m, recurrence.activated(m, path.read(m)), recurrence.u)

        try:
            march.run(visit)
        except Breakdown:
            return None
        return Measured(margins.entries(), margins.columns())


def worst_cases(scenarios: Scenarios, controls_on: ControlsOn, points: Mapping[str, Array]) -> Measured:
    """Gives what each limit's entry gains from the run at its point. Limits with one worst case share a run."""
    distinct = list(dict.fromkeys(tuple(point) for point in points.values()))
    groups = scenarios.groups
    with groups.apart(), shown_as(groups, "worst case"):
        jobs = groups.in_turn({job: distinct[job] for job in range(groups.index, len(distinct), groups.count)})
        own = {job: _measured(scenarios, controls_on, np.array(point)) for job, point in jobs}
    runs = dict(zip(distinct, groups.collected(own), strict=True))
    entries, tables = {}, []
    for key, point in points.items():
        run = runs[tuple(point)]
        entry = run.entries[key] if run else _UNSOLVED
        entries[key] = {f"worst_{name}": entry[name] for name in _UNSOLVED}
        if run:
            tables.append({name: run.columns[name] for name in ("t", f"{key}.value", f"{key}.limit")})
    return Measured(entries, side_by_side(tables))
