"""Holds a result of hpcocp against SciPy on the independent solver.

Both solve the same discrete equations, so their errors of discretisation cancel. What is allowed for is this:

- `AGREEMENT`, for the independent solver's tables and its Newton's method;
- the manual's tolerance of a limit;
- in the objective, `GAP`; or a share of its error on these grids, below which a run may stop.
"""

import hashlib
import json
import tomllib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from reference.variants import NoSolution

from nonlinear.replay import Replay
from nonlinear.search import Found, optimum

AGREEMENT = 2e-5  # of the objective, or of a limit's scale
TOLERANCE = 1e-4  # of a limit's scale
GAP = 1e-4  # of the objective
WELL_BELOW = 0.25  # of the grids' error
NEARBY = 0.02  # of the controls' sizes: a better control so near shows that a result is no local optimum

RIGHT = ("optimal", "local optimum", "infeasible")
WRONG = ("wrong values", "beyond a limit", "no optimum", "not infeasible")


@dataclass
class Finding:
    kind: str  # one of RIGHT or WRONG, or "gave up", or "failed"
    words: str = ""


def replay_of(slab, result):
    """Gives the independent solver on the run's own steps, and the controls that the run has found."""
    times = result.table("probes")["t"]
    safeguards = tomllib.loads((result.folder / "best.toml").read_text()).get("safeguards", {})
    replay = Replay(slab, np.round(times / times[-1], 12), safeguards.get("damped", ()))
    parts = []
    for control, schedule in zip(slab.controls, replay.schedules, strict=True):
        if control.varies == "none":
            parts.append([result.summary["controls"][control.name]["value"]])
        else:
            table = result.table("schedule" if control.segments and not control.hold else "control")
            parts.append(np.interp(schedule.places, table["t"] / times[-1], table[control.name]))
    return replay, np.concatenate(parts)


def best_of_starts(replay, folder=None):
    """SciPy's best from the witness and from the middle of the bounds. A `folder` keeps it for the next time."""
    digest = hashlib.sha256(repr((replay.slab, list(replay.nodes), replay.damped)).encode()).hexdigest()[:16]
    path = folder and Path(folder, f"{digest}.json")
    if path and path.exists():
        return Found(*json.loads(path.read_text()))
    middle = (replay.lower + np.minimum(replay.upper, replay.lower + 2 * replay.size)) / 2
    best = min(optimum(replay, start) for start in (replay.witness, middle))
    if path:
        path.write_text(json.dumps(best))
    return best


def grid_error(replay, u, summary):
    """Of the objective, with the limits at their prices: four thirds of the change on halved cells and steps."""
    coarse, fine = replay(u), Replay(replay.slab, replay.nodes, finer=2)(u)
    shifts = [abs(new.max() - old.max()) for new, old in zip(fine.limited, coarse.limited, strict=True)]
    prices = [limit["price"] or 0 for limit in summary["constraints"]]
    return 4 / 3 * (abs(fine.objective - coarse.objective) + np.dot(prices, shifts))


def judge(slab, result, folder=None):
    summary = result.summary
    status, objective = summary["status"], summary["objective"]
    replay, u = replay_of(slab, result)
    try:
        ours = replay(u)
    except NoSolution:
        return Finding("wrong values", "the independent solver finds no state for this control")
    # An objective that could be brought to 0 is measured against what a plain schedule leaves of it.
    size = max(abs(objective), 1e-4 * replay(replay.witness).objective)
    if abs(ours.objective - objective) > AGREEMENT * size:
        return Finding(
            "wrong values", f"the objective {objective:.7g} is not that of its control, {ours.objective:.7g}"
        )
    best = best_of_starts(replay, folder)
    theirs = f"a violation of {best.violation:.3g}" if best.violation else f"{best.objective:.6g}"
    words = f"{objective:.6g} with a violation of {ours.violation:.3g}; SciPy has {theirs}"
    if status == "infeasible":
        if not (best.violation and ours.violation > TOLERANCE - AGREEMENT and optimum(replay, u).violation):
            return Finding("not infeasible", words)
        return Finding("infeasible", words)
    if status != "converged":
        return Finding("gave up", f"{words}; {summary['reason']}")
    if ours.violation > TOLERANCE + AGREEMENT or not np.allclose(
        (u - u.clip(replay.lower, replay.upper)) / replay.size, 0
    ):
        return Finding("beyond a limit", words)

    def beats(found):
        gain = 0 if found.violation else objective - found.objective
        return gain > GAP * size and gain > WELL_BELOW * grid_error(replay, u, summary)

    near = optimum(replay, u, NEARBY, rounds=2, solutions=15)
    if beats(near):
        return Finding("no optimum", f"{words}, and {near.objective:.6g} nearby")
    if not beats(best):
        return Finding("optimal", words)
    # A gentle slope gains little nearby, but leads on.
    while not near.violation and (further := optimum(replay, near.u, NEARBY, rounds=2, solutions=15)) < near:
        if beats(further):
            return Finding("no optimum", f"{words}, and {further.objective:.6g} down a slope")
        if further.objective > near.objective - 0.1 * GAP * size:
            break
        near = further
    return Finding("local optimum", words)
