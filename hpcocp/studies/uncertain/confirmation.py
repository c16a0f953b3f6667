"""Holds the shared basis against the full model, under the actual control and in the scenarios that decide."""

from collections.abc import Sequence

import numpy as np

from hpcocp.discrete.scenarios import Scenarios
from hpcocp.expr.arrays import Array
from hpcocp.goals.state_constraints import TOLERANCE
from hpcocp.studies.uncertain.responses import Response
from hpcocp.studies.uncertain.survey import Survey

_OF_LIMIT = TOLERANCE / 4  # of its scale
_OF_MARGIN = 0.02  # of an excess, which matters less the further it is from 0
_OF_OBJECTIVE = 2e-4  # of its size,
_OF_PROBE = 1e-3  # and of the range of a probe's values
_NEAR = 0.01  # of a limit's scale: a scenario within this of it may bind


def error_of(projected: Response, full: Response, size: float) -> float:
    """Gives the largest error over what is allowed. The objective has at least this `size`."""
    errors = [0.0]
    for key, limit in full.limits.items():
        allowed = _OF_LIMIT * limit.scale + _OF_MARGIN * np.abs(limit.excesses)
        errors.append(np.max(np.abs(projected.limits[key].excesses - limit.excesses) / allowed))
    if size := max(size, sum(map(abs, full.terms.values()))):
        errors += [abs(projected.terms[key] - term) / (_OF_OBJECTIVE * size) for key, term in full.terms.items()]
    for name, values in full.probes.items():
        allowed = _OF_PROBE * max(np.ptp(values), 1e-3 * np.abs(values).max(), 1e-300)
        errors.append(np.abs(projected.probes[name] - values).max() / allowed)
    return float(max(errors))


def _deciding(survey: Survey, held: Array, of_held: Sequence[Response]) -> Array:
    """Gives the `held` points that may bind, the worst runs that none of those stands for, and at least two points."""
    findings = survey.findings
    points = []
    for key, limit in findings.limits.items():
        binding = [point for point, run in zip(held, of_held, strict=True) if run.limits[key].violation > -_NEAR]
        is_by_chance = binding and not findings.distribution.is_range.all()
        points += binding if is_by_chance else [*binding, limit.worst_run()[0]]
    furthest = findings.points[np.argsort(-np.linalg.norm(findings.points, axis=1), kind="stable")]
    return np.unique([*points, *furthest[: max(2 - len(points), 0)]], axis=0)


def is_confirmed(scenarios: Scenarios, survey: Survey, held: Sequence[Sequence[float]] = ()) -> bool:
    """Tells whether the survey stands, and with it an optimum for limits that are `held` at these points.

    If not, the basis has grown or has been given up, and both must be made again.
    """
    sharing, model, team = scenarios.sharing, survey.model, scenarios.nominal.team
    if not sharing.model:
        return True
    candidates = np.reshape(held, (len(held), len(scenarios.distribution)))
    of_held = model.responses(candidates)
    points = team.on_root(lambda: _deciding(survey, candidates, of_held))
    pairs = model.compared(points)
    errors = team.on_root(lambda: np.array([error_of(*pair, survey.findings.objective_size) for pair in pairs]))
    sharing.error = float(errors.max())
    if sharing.error <= 1:
        return True
    scenarios.release()
    sharing.improve(points[~(errors <= 1)], model.controls_on)
    return False
