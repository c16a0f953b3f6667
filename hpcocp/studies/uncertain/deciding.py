"""The few runs of a survey that decide its figures. The grids are judged by those, and not by all."""

from typing import Any

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.goals.state_constraints import ABSENT
from hpcocp.studies.uncertain.findings import Findings
from hpcocp.studies.uncertain.sampling import Region


def _outputs(findings: Findings) -> Array:
    """Gives each run's objective over the usual one, and its probes and its limits' excesses over their ranges."""
    responses = findings.responses
    columns = [np.array([[sum(response.terms.values())] for response in responses]) / (findings.objective_size or 1)]
    tables = [np.array([response.probes[name] for response in responses]) for name in responses[0].probes]
    tables += [np.array([each.limits[key].excesses.max(axis=1) for each in responses]) for key in responses[0].limits]
    for table in tables:
        if (present := table[:, (table > ABSENT / 2).all(axis=0)]).size:
            columns.append(present / (np.ptp(present) or 1))
    return np.hstack(columns)


def deciding_values(findings: Findings, alike: float = 0.1, most_extremes: int = 2) -> list[dict[str, Any]]:
    """Gives each limit's worst case, and the runs within the bands that differ most from those and the nominal one.

    Each has its `values`, and the `constraints` whose worst case it is. Runs whose outputs are `alike` to this share
    have much the same errors.
    """
    distribution = findings.distribution
    points = findings.points
    values = [distribution.values(point) for point in points]
    offsets = [[each[name] - distribution.nominal[name] for name in distribution.names] for each in values]
    from_nominal = np.linalg.norm(offsets / distribution.widths, axis=1)
    worst = {
        key.removeprefix("constraint."): int(np.abs(points - limit.worst_run()[0]).sum(axis=1).argmin())
        for key, limit in findings.limits.items()
    }
    chosen = list(worst.values())
    outputs = _outputs(findings)
    in_bands = Region(distribution, 2.0).holds(points)

    def distances(runs: list[int]) -> Array:
        return np.asarray(np.min([np.abs(outputs - outputs[run]).max(axis=1) for run in runs], axis=0) * in_bands)

    nearest = int(from_nominal.argmin())
    least = max(alike, distances([nearest]).max() / 3)
    for _ in range(most_extremes):
        if (apart := distances([nearest, *chosen])).max() > least:
            # Runs whose loads come at other times all differ as much, and the outermost is the most telling.
            chosen.append(int(np.argmax((apart > least) * apart * (1 + np.abs(points).max(axis=1)))))
    runs = (run for run in dict.fromkeys(chosen) if from_nominal[run] > 1e-9)
    return [{"values": values[run], "constraints": [name for name in worst if worst[name] == run]} for run in runs]
