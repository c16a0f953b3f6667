"""Splits steps: all alike for a replay, or those that are too long for a controller's bounds or for hydration."""

import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hpcocp.case.schema.safeguards import ANY_GRIDS, Safeguards
from hpcocp.discrete.discretisation import Discretisation
from hpcocp.discrete.problem import Problem
from hpcocp.expr.arrays import Array
from hpcocp.output.recorders.recorder import Recorder
from hpcocp.physics.term import STATE
from hpcocp.stepping.added_nodes import TimeNodes
from hpcocp.stepping.wrappers.feedback import ControlLoop
from hpcocp.studies.accuracy.rounds import Outcome, Round
from hpcocp.studies.accuracy.tolerances import tolerances


def _at_bounds(problem: Problem, recorder: Recorder, most_change: Callable[[ControlLoop, Array], float]) -> Array:
    """Gives the parts of each step in which a continuous loop meets or leaves a bound.

    The later stages of such a step go on at the rate of the earlier ones, and the bound keeps them from taking it back.
    So the probe may move there only by the `most_change` for that loop and its readings.
    """
    loops = problem.stepper.loops
    parts = np.ones(problem.scheme.intervals)
    if not loops:
        return parts
    bounds = loops.tuning(recorder.inputs).bounds.T
    for loop, (lower, upper) in itertools.compress(zip(loops.loops, bounds, strict=True), loops.continuous):
        u = recorder.driven()[loop.control.name][:, 0]
        readings = recorder.probes.columns()[loop.table.probe]
        slack = 1e-9 * np.abs(u).max()  # the mean over a step's stages may miss the bound by round-off
        sides = (u >= upper - slack) * 1 - (u <= lower + slack)
        # A step's mean may lie within the bounds though it meets one, so both steps beside a change count.
        changes = np.diff(sides, prepend=0, append=sides[-1]) != 0
        needed = np.abs(np.diff(readings)) / most_change(loop, readings)
        parts = np.maximum(parts, np.where((changes[:-1] | changes[1:]) & (needed > 2), needed, 1))
    return parts


def _for_integrals(problem: Problem, recorder: Recorder, in_tolerances: float = 4) -> Array:
    """Gives the parts of each step in which a loop's integral stops or starts at a bound.

    It does so up to a stage too late or too soon, which costs about a twelfth of the probe's change over that step.
    Halved steps often make the same error, so the estimate may not see it.
    """

    def most_change(loop: ControlLoop, readings: Array) -> float:
        tolerance = tolerances(problem.case.tables, {STATE: (readings.min(), readings.max())})[STATE]
        return in_tolerances * tolerance if tolerance and loop.table.integral_time else np.inf

    return np.asarray(2 ** np.ceil(np.log2(_at_bounds(problem, recorder, most_change))))


def _for_hydration(recorder: Recorder, worst: float = 0.02, aim: float = 0.002) -> Array:
    """Gives the parts of each step in which concrete has aged at a temperature far from the one that it had.

    A step whose lag in the degree of hydration is over `worst` is cut into parts with the lag `aim`.
    """
    lags = recorder.tables.get("lags", np.zeros(1))
    return np.where(lags > worst, np.sqrt(lags / aim), 1)


def split_long_steps(outcome: Outcome, shortest: float = 1e-4, switching: float = 0.02) -> Round | None:
    """Splits them, down to the share `shortest` of the longest. A scheme that the case names keeps its steps.

    On given steps a probe may move by the share `switching` of its range where its loop meets or leaves a bound.
    Open steps are split only for what the estimate does not see.
    """
    problem = outcome.problem
    time = problem.case.tables.time
    if time is None or not problem.axis.has_default_scheme:
        return None
    recorder = outcome.results.recorder
    dt = problem.scheme.weights
    if problem.case.tables.has_open_steps:
        parts = _for_integrals(problem, recorder)
    else:
        at_bounds = _at_bounds(problem, recorder, lambda _, readings: switching * np.ptp(readings) + time.tolerance)
        parts = np.maximum(at_bounds, _for_hydration(recorder))
    parts = np.where(dt > shortest * dt.max(), np.ceil(parts), 1).astype(int)
    if parts.max() == 1:
        return None
    return Round(problem.discretisation.split(parts), "some steps were too long, and are split: ")


def halved_steps(grids: Discretisation, guards: Safeguards) -> Discretisation:
    """Halves the steps. The safeguards stay, as their error is one of space, but only a first half is damped."""
    smoothed = [half for m in guards.smoothed for half in (2 * m, 2 * m + 1)]
    guards = guards.changed(grids=ANY_GRIDS, smoothed=smoothed, damped=[2 * m for m in guards.damped])
    return replace(grids.split(2), safeguards=guards)


def finer_steps(problem: Problem, grids: Discretisation) -> Discretisation:
    """Halves the problem's steps, on these grids. A scenario gets more nodes where its own data jump."""
    halved = halved_steps(grids, problem.safeguards)
    if not problem.case.is_scenario or problem.scheme.staggered:
        return halved
    assert halved.nodes is not None
    nodes = TimeNodes(halved.nodes, halved.nodes)
    nodes.add(problem.axis.fixed_nodes())
    return halved.with_more_nodes(nodes.nodes)
