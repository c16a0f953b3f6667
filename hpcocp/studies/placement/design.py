"""The best sensors on one problem's grids, and what a fit to their logs will report."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hpcocp.discrete.problem import Problem
from hpcocp.errors import InputError, counted, listing
from hpcocp.expr.arrays import Array
from hpcocp.mesh.mesh import Patch
from hpcocp.studies.covariance import dense
from hpcocp.studies.placement.information import information
from hpcocp.studies.placement.search import Search
from hpcocp.studies.replay import first_controls

_NULL = 1e-9  # of the information's largest eigenvalue: the square of what differences cannot tell from 0
_MOST_READINGS = 2_000_000


@dataclass(frozen=True)
class Trial:
    """What is planned, in the case's units. None leaves it to hpcocp."""

    sensors: int
    sigma: float
    on: Sequence[str]
    apart: float | None
    every: float | None


@dataclass(frozen=True)
class Design:
    """`sigmas` are infinite, and `correlations` NaN, for the parameters that are `undetermined`."""

    points: Array
    sigmas: Array
    correlations: Array
    undetermined: dict[str, str]  # each with the reason
    apart: float
    every: float | None
    readings: int


def _reading_times(problem: Problem, every: float | None, by_default: int = 100) -> tuple[Array, float | None]:
    """Gives them in the steps' own time, which controls may stretch; and the true time between two."""
    nodes = problem.scheme.nodes
    if problem.scheme.stationary:
        return np.zeros(1), None
    true_nodes = problem.clock.true_times(nodes, problem.controls.numbers(first_controls(problem)))
    end = float(true_nodes[-1])
    every = every or end / by_default
    if not 1 <= (count := end / every * (1 + 1e-9)) <= _MOST_READINGS:
        span = f"{end / _MOST_READINGS:g} to {end:g} {problem.case.units.time}"
        raise InputError(f"--every: must be from {span}, which is the length of the run.")
    return np.interp(every * np.arange(1, int(count) + 1), true_nodes, nodes), every


def _candidates(problem: Problem, on: Sequence[str], inward: float = 1e-3) -> tuple[Array, Array]:
    """Gives this rank's nodes of these sets, and their points as a probe takes them.

    An interface has two temperatures at each point, so its nodes go this share of the way `inward` on their own side.
    """
    mesh, space = problem.mesh, problem.space
    patches = [mesh.select("--on", [name]) for name in on] or [mesh.everywhere]
    nodes = np.unique(np.concatenate([space.owned_nodes(patch) for patch in patches]))
    points = space.points[:, mesh.part.axes]
    if cut := problem.body.interfaces.cut:
        on_facets = space.nodes_of(Patch("boundary", cut.facets))
        centres = points[space.cell_nodes[cut.facets // (mesh.dimension + 1)]].mean(axis=1, keepdims=True)

        def by_node(values: Array) -> Array:
            return space.accumulate(np.bincount(on_facets.ravel(), values.ravel(), space.local_size).astype(float))

        ways = np.column_stack([by_node(along.T) for along in (centres - points[on_facets]).T])
        points = points[: space.size] + inward * ways / np.maximum(by_node(np.ones(on_facets.shape)), 1)[:, None]
    return nodes, points[nodes]


def _usual_distance(problem: Problem, points: Array, sensors: int) -> float:
    """Gives a twentieth of the candidates' extent, or less for many sensors. Both faces of a plate may have one."""
    mesh, team = problem.mesh, problem.team
    extent = team.max(points.max(axis=0, initial=-np.inf)) - team.min(points.min(axis=0, initial=np.inf))
    thickness = np.take(mesh.high - mesh.low, mesh.part.axes).min()
    distance = min(float(np.linalg.norm(extent)) / max(20, 2 * sensors), thickness / 2)
    return float(f"{distance:.1g}")


def _reason(is_shown: bool, trial: Trial, readings: int, parameters: int) -> str:
    if not is_shown:
        return f"it changes no temperature{' on ' + listing(trial.on) if trial.on else ''} when the sensors are read"
    if trial.sensors * readings < parameters:
        return f"{counted(trial.sensors * readings, 'reading')} cannot determine {parameters} parameters"
    return "other values of the parameters give these sensors the same readings"


def design_on(problem: Problem, trial: Trial, scratch: Path) -> Design:
    """Ranks the nodes of the problem of an uncertain case."""
    team = problem.team
    distribution = problem.case.uncertain
    assert distribution
    nodes, points = _candidates(problem, trial.on)
    times, every = _reading_times(problem, trial.every)
    of_nodes = information(problem, times, scratch)[nodes]
    is_shown = team.max(np.einsum("nii->ni", of_nodes).max(axis=0, initial=0)) > 0
    if not is_shown.any():
        raise InputError(
            f"uncertain: no temperature{' on ' + listing(trial.on) if trial.on else ''} changes with "
            f"{listing(distribution.names)}, so no sensor can tell. The controls stay at their starts: do these heat?"
        )
    shown = np.flatnonzero(is_shown)
    widths = distribution.widths / np.where(distribution.is_range, math.sqrt(3), 1)
    search = Search(team, points, of_nodes[:, shown[:, None], shown], widths[shown], problem.mesh.tolerance)
    apart = _usual_distance(problem, points, trial.sensors) if trial.apart is None else trial.apart
    sensors = search.design(trial.sensors, apart)
    if len(sensors) < trial.sensors and trial.apart is None:
        sensors = search.design(trial.sensors, apart := 0.0)
    if len(sensors) < trial.sensors:
        distance = f" that are {team.units.length.text(apart)} apart" if apart else ""
        raise InputError(
            f"--sensors: found room for {len(sensors)}{distance} on the {counted(team.sum(len(nodes)), 'node')} of "
            f"{listing(trial.on) if trial.on else 'the mesh'}, not for {trial.sensors}. Ask for fewer, or "
            f"{'lower --apart' if apart else 'refine the mesh'}."
        )
    total = np.zeros((len(distribution),) * 2)
    total[shown[:, None], shown] = sum(sensor.information for sensor in sensors)
    sigmas, covariance = dense(total, np.arange(len(total)), _NULL)
    known = np.where(np.isfinite(sigmas), sigmas, np.nan)
    undetermined = {
        distribution.names[index]: _reason(is_shown[index], trial, len(times), len(shown))
        for index in np.flatnonzero(np.isinf(sigmas))
    }
    chosen = np.array([sensor.point for sensor in sensors])
    correlations = np.clip(covariance / np.outer(known, known), -1, 1)
    return Design(chosen, trial.sigma * sigmas, correlations, undetermined, apart, every, len(times))
