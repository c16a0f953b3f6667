"""Steps for a recipe whose times have left their starts, so that its result is not that of the first grid."""

from dataclasses import replace

import numpy as np

from hpcocp.case.case import time_nodes
from hpcocp.stepping.added_nodes import TimeNodes, split
from hpcocp.studies.accuracy.rounds import Outcome, Round


def follow_recipes(outcome: Outcome) -> Round | None:
    return (_split_stretched(outcome) or _about_corners(outcome)) if outcome.problem.case.recipes else None


def _split_stretched(outcome: Outcome, most: float = 1.5) -> Round | None:
    """Splits the steps that have grown with their ramp or hold to `most` times the longest that the case gives."""
    problem = outcome.problem
    time = problem.case.tables.time
    assert time
    if time.steps == "auto" or problem.case.simulated or not problem.case.corners:
        return None
    true = problem.clock.true_times(problem.scheme.nodes, problem.controls.numbers(outcome.u))
    growth = np.diff(true) / true[-1] / (np.diff(time_nodes(time)).max() / time.end)
    if growth.max() <= most:
        return None
    parts = np.where(growth > most, np.ceil(growth - 1e-3), 1).astype(int)
    return Round(problem.discretisation.split(parts), "some steps have grown with the recipe, and are split: ")


def _about_corners(outcome: Outcome, short: float = 4e-3, under_limits: float = 3e-4, most: int = 8) -> Round | None:
    """Splits the steps about each corner that crosses them, until they are a `short` share of the run.

    An optimiser would hide a peak between two nodes, so `under_limits` they are shorter. A fixed corner gets a node.
    """
    problem = outcome.problem
    case = problem.case
    numbers = problem.controls.numbers(outcome.u)
    nodes = problem.scheme.nodes
    dt = np.diff(nodes)
    true = problem.clock.true_times(nodes, numbers)
    longest = nodes[-1] * (under_limits if problem.state_constraints and not case.simulated else short)
    parts = np.ones(len(dt), int)
    staying = []
    for time in {time for recipe in case.recipes for time in recipe.times} - set(problem.clock.edges):
        corner = float(np.interp(time.evaluate(numbers), true, nodes))
        if case.simulated or not (time.symbols or problem.clock.parameters):
            staying.append(corner)
        if not short / 100 < corner / nodes[-1] < 1 - short / 100:
            continue
        reach = max(dt[np.searchsorted(nodes, corner) - 1] / 2, longest / 2)
        beside = (nodes[1:] > corner - reach) & (nodes[:-1] < corner + reach)
        parts[beside] = np.clip(2 ** np.ceil(np.log2(dt[beside] / longest)), 1, most)
    finer = TimeNodes(split(nodes, parts), nodes)
    if parts.max() == 1:
        finer.add(np.array(staying))
    if len(finer.nodes) == len(nodes):
        return None
    return Round(replace(problem.discretisation, nodes=finer.nodes), "with short steps at the recipe's corners: ")
