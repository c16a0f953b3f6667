"""The worst cases of a peak that comes at an uncertain time, as at the end of a pulse.

A control with a value for each step dodges each such peak that it knows of, and heats between them. So no few scenarios
will do. The worst are those whose peak falls on a time node, where the control jumps, and each node needs its own.
"""

import numpy as np

from hpcocp.expr.arrays import Array
from hpcocp.studies.uncertain.limits import ALLOWED, LimitSurface
from hpcocp.studies.uncertain.sampling import Region


def _time_slopes(points: Array, times: Array, exact: float) -> Array | None:
    """Gives the gradient of the first run's time, if a plane through the nearest runs' times is so `exact`."""
    count = points.shape[1] + 2
    nearest = np.argsort(np.linalg.norm(points - points[0], axis=1), kind="stable")[:count]
    moves, delays = points[nearest] - points[0], times[nearest] - times[0]
    slopes = np.linalg.lstsq(moves, delays)[0]
    is_plane = len(nearest) == count and np.abs(moves @ slopes - delays).max() < exact < np.abs(delays).max()
    return np.where(np.abs(slopes) > exact, slopes, 0) if is_plane else None


def at_nodes(limit: LimitSurface, region: Region, held: Array, nodes: Array, most: int = 100) -> Array:
    """Gives up to `most` new points whose peaks fall on the `nodes`, in the time in which runs break the limit."""
    times = np.array([response.own_time for response in limit.responses])
    breaks = np.array([response.violation > ALLOWED for response in limit.responses]) & region.holds(limit.points)
    runs = [run for run in np.argsort(-limit.of_runs, kind="stable") if np.isfinite(times[run])]
    broken = [run for run in runs if breaks[run]]
    for run in broken if len(nodes) else ():
        order = [run, *(other for other in runs if other != run)]
        if (slopes := _time_slopes(limit.points[order], times[order], exact=1e-7 * nodes[-1])) is None:
            continue
        first, last = np.searchsorted(nodes, [times[broken].min(), times[broken].max()])
        delays = nodes[max(first - 1, 0) : last + 1] - times[run]
        points = region.moved(limit.points[run], np.outer(delays, slopes) / (slopes @ slopes), slopes != 0)
        points = points[np.abs(points[:, None] - held).max(axis=2).min(axis=1, initial=np.inf) > 1e-7]
        return np.unique(points[:: max(-(-len(points) // most), 1)], axis=0)
    return held[:0]
