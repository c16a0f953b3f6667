"""Holds a result of hpcocp against SciPy on the independent solver.

Both solve the same discrete equations, so their errors of discretisation cancel. What is allowed for is this:

- `AGREEMENT` and `TABLES`, for the independent solver's tables and its Newton's method;
- the manual's tolerance of a limit;
- in the objective, `GAP`; or a share of its error on these grids, which is counted apart.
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
TABLES = 2e-5  # K, by which those tables may be off beside a peak of the capacity
TOLERANCE = 1e-4  # of a limit's scale
GAP = 1e-4  # of the objective
WELL_BELOW = 0.25  # of the grids' error
CALMED = 2  # times that error: what the manual lets a schedule lose with its sawtooth
NEARBY = 0.02  # of the controls' sizes: a better control so near shows that a result is no local optimum

RIGHT = ("optimal", "within the grids' error", "calmed", "local optimum", "infeasible")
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


def grid_error(replay, u, summary, between=False):
    """Of the objective, with the limits at their prices: four thirds of the change on halved cells and steps."""
    coarse, fine = replay(u), Replay(replay.slab, replay.nodes, finer=2, between=between)(u)
    shifts = [abs(new.max() - old.max()) for new, old in zip(fine.limited, coarse.limited, strict=True)]
    prices = [limit["price"] or 0 for limit in summary["constraints"]]
    return 4 / 3 * (abs(fine.objective - coarse.objective) + np.dot(prices, shifts))


def table_error(slab, objective):
    """Bounds what a temperature's error of `TABLES` does to the objective. That counts where it is near 0."""
    total = 0.0
    for goal in slab.objectives:
        if goal.type in ("minimax", "spread"):
            total += goal.weight * TABLES
        elif goal.target:  # by Cauchy and Schwarz
            measure = (slab.thickness if goal.on == "domain" else 1) * (1 if goal.when == "end" else slab.end)
            total += np.sqrt(2 * objective * goal.weight * measure) * TABLES
    return total


def nearby(replay, u):
    """SciPy's best near u. A current of 0 has no slope, though it may be a maximum, so it is also tried beside that."""
    names = np.repeat([c.name for c in replay.slab.controls], [len(schedule.places) for schedule in replay.schedules])
    is_off = (names == "current") & (u < 1e-6 * replay.size)
    starts = [u, u + is_off * NEARBY * replay.size][: 1 + is_off.any()]
    return min(optimum(replay, start, NEARBY, rounds=2, solutions=15) for start in starts)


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
    noise = table_error(slab, ours.objective)
    if abs(ours.objective - objective) > AGREEMENT * size + noise:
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

    allowed = GAP * size + noise
    gain = lambda found: 0 if found.violation else objective - found.objective
    near = nearby(replay, u)
    if max(gain(near), gain(best)) <= allowed:
        return Finding("optimal", words)
    is_calmed = any(strategy["name"] == "calming" for strategy in summary["strategies"])
    error = grid_error(replay, u, summary)
    unseen = np.inf if is_calmed else max(allowed, WELL_BELOW * error)
    gained = 0.0
    while gained + allowed / 10 < gain(near) <= unseen:  # a gentle slope gains little nearby, but leads on
        gained, near = gain(near), min(near, nearby(replay, np.array(near.u)))
    if is_calmed:  # SciPy brings the sawtooth back, whose ripple between the time nodes counts too
        error = max(error, grid_error(replay, np.array(near.u), summary, between=True))
        unseen = max(allowed, CALMED * error)
    if gain(near) > allowed:
        kind = "no optimum" if gain(near) > unseen else "calmed" if is_calmed else "within the grids' error"
        return Finding(kind, f"{words}, and {near.objective:.6g} nearby; the grids' error is {error:.2g}")
    return Finding("local optimum", words)
