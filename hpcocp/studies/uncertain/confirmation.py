"""Holds the shared basis against the full model, under the actual control and in the scenarios that decide."""

from collections.abc import Mapping, Sequence

import numpy as np

from hpcocp.discrete.scenarios import Scenarios
from hpcocp.expr.arrays import Array
from hpcocp.goals.state_constraints import TOLERANCE
from hpcocp.studies.uncertain.findings import Findings
from hpcocp.studies.uncertain.responses import Response
from hpcocp.studies.uncertain.survey import Survey

_OF_LIMIT = TOLERANCE / 4  # of its scale
_OF_SPREAD = 3  # of the survey's tolerance, which is a hundredth of the excess's spread if that is small
_OF_MARGIN = 0.02  # of an excess, which matters less the further it is from 0
_OF_OBJECTIVE = 2e-4  # of its size,
_OF_PROBE = 1e-3  # and of the range of a probe's values
_NEAR = 0.01  # of a limit's scale: a scenario within this of it may bind


def error_of(projected: Response, full: Response, size: float, tolerances: Mapping[str, float]) -> float:
    """Gives the largest error over what is allowed. The objective's `size` and `tolerances` are the survey's."""
    errors = [0.0]
    for key, limit in full.limits.items():
        allowed = min(_OF_LIMIT * limit.scale, _OF_SPREAD * tolerances[key]) + _OF_MARGIN * np.abs(limit.excesses)
        errors.append(np.max(np.abs(projected.limits[key].excesses - limit.excesses) / allowed))
    if size := max(size, sum(map(abs, full.terms.values()))):
        errors += [abs(projected.terms[key] - term) / (_OF_OBJECTIVE * size) for key, term in full.terms.items()]
    for name, values in full.probes.items():
        allowed = _OF_PROBE * max(np.ptp(values), 1e-3 * np.abs(values).max(), 1e-300)
        errors.append(np.abs(projected.probes[name] - values).max() / allowed)
    return float(np.max(errors))


def _may_bind(response: Response) -> bool:
    return any(limit.violation > -_NEAR for limit in response.limits.values())


def _further_points(findings: Findings, checked: Array, fulls: Sequence[Response]) -> Array:
    """Gives each limit's worst run, unless a chance decides and it binds in one of the `fulls`; and two in all."""
    points = []
    for key, limit in findings.limits.items():
        binds = any(full.limits[key].violation > -_NEAR for full in fulls)
        if findings.distribution.is_range.all() or not binds:
            points.append(limit.worst_run()[0])
    furthest = findings.points[np.argsort(-np.linalg.norm(findings.points, axis=1), kind="stable")]
    known = set(map(tuple, checked))
    new = [point for point in dict.fromkeys(map(tuple, points)) if point not in known]
    more = [point for point in map(tuple, furthest) if point not in {*known, *new}]
    return np.reshape([*new, *more[: max(2 - len(known) - len(new), 0)]], (-1, furthest.shape[1]))


def is_confirmed(scenarios: Scenarios, survey: Survey, held: Sequence[Sequence[float]] = ()) -> bool:
    """Tells whether the survey stands, and with it an optimum for limits that are `held` at these points.

    If not, the basis has grown or has been given up, and both must be made again.
    """
    sharing, model, team = scenarios.sharing, survey.model, scenarios.nominal.team
    if not sharing.model:
        return True
    points = np.reshape(held, (len(held), len(scenarios.distribution)))
    pairs = model.compared(points, _may_bind)

    def further() -> Array:
        checked = points[np.array([pair is not None for pair in pairs], bool)]
        return _further_points(survey.findings, checked, [full for _, full in filter(None, pairs)])

    def errors() -> Array:
        findings = survey.findings
        tolerances = {key: limit.tolerance for key, limit in findings.limits.items()}
        return np.array([error_of(*pair, findings.objective_size, tolerances) if pair else 0.0 for pair in pairs])

    others = team.on_root(further)
    pairs += model.compared(others, lambda _: True)
    found = team.on_root(errors)
    sharing.error = float(found.max())
    if sharing.error <= 1:
        return True
    scenarios.release()
    sharing.improve(np.vstack([points, others])[~(found <= 1)], model.controls_on)
    return False
