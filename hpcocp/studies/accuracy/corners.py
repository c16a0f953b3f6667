"""Steps for a recipe whose times have left their starts, so that its result is not that of the first grid."""

from dataclasses import replace

import numpy as np

from hpcocp.case.case import time_nodes
from hpcocp.stepping.added_nodes import TimeNodes
from hpcocp.studies.accuracy.rounds import Outcome, Round

_ABOUT_A_CORNER = np.array([0, *(side / 4**level for side in (-1, 1) for level in (1, 2, 3))])  # in steps


def follow_recipes(outcome: Outcome) -> Round | None:
    problem = outcome.problem
    if not problem.case.recipes:
        return None
    return _split_stretched(outcome) or (_nodes_at_corners(outcome) if problem.axis.has_default_scheme else None)


def _split_stretched(outcome: Outcome, most: float = 1.5) -> Round | None:
    """Splits the steps that have grown with their ramp or hold to `most` times the longest that the case gives."""
    problem = outcome.problem
    time = problem.case.tables.time
    assert time
    if time.steps == "auto" or not problem.case.corners:
        return None
    true = problem.clock.true_times(problem.scheme.nodes, problem.controls.numbers(outcome.u))
    growth = np.diff(true) / true[-1] / (np.diff(time_nodes(time)).max() / time.end)
    if growth.max() <= most:
        return None
    parts = np.where(growth > most, np.ceil(growth - 1e-3), 1).astype(int)
    return Round(problem.discretisation.split(parts), "some steps have grown with the recipe, and are split: ")


def _nodes_at_corners(outcome: Outcome, near: float = 1e-4, short: float = 2e-3) -> Round | None:
    """Adds nodes until each corner that crosses the steps is `near` one, and between `short` steps.

    Both are shares of the run. A limit could otherwise miss the peak at that corner.
    """
    problem = outcome.problem
    case = problem.case
    numbers = problem.controls.numbers(outcome.u)
    nodes = problem.scheme.nodes
    true = problem.clock.true_times(nodes, numbers)
    crossing = {time for recipe in case.recipes for time in recipe.times} - set(problem.clock.edges)
    times = np.array([time.evaluate(numbers) for time in crossing])
    corners = np.interp(times[(times > near * true[-1]) & (times < (1 - near) * true[-1])], true, nodes)
    distances = np.abs(corners[:, None] - nodes)
    nearest = distances.argmin(axis=1)
    dt = np.diff(nodes, prepend=0, append=nodes[-1])
    beside = np.maximum(dt[nearest], dt[nearest + 1])
    is_coarse = (distances.min(axis=1) > near * nodes[-1]) | (beside > short * nodes[-1])
    more = TimeNodes(nodes, nodes)
    more.add((corners[:, None] + beside[:, None] * _ABOUT_A_CORNER)[is_coarse].ravel())
    if len(more.nodes) == len(nodes):
        return None
    return Round(replace(problem.discretisation, nodes=more.nodes), "with nodes at the corners of the recipe: ")
