"""Follows a replay, and gives its figures as they would be with what its cells miss. docs/accuracy.md has more."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hpcocp.discrete.problem import Problem
from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import ZERO
from hpcocp.expr.intervals import bounds
from hpcocp.goals.places import GoalTimes, Nodes
from hpcocp.goals.state_constraints import ABSENT, StateConstraint
from hpcocp.physics.checks.maximum_principle import SIDES
from hpcocp.physics.invariants import place_ranges
from hpcocp.physics.term import STATE, Point
from hpcocp.stepping.scheme import midpoints
from hpcocp.studies.accuracy.figures import ENDS, Figures, Worst
from hpcocp.studies.accuracy.refinement.cell_data import CellData
from hpcocp.studies.accuracy.unseen.held_faces import MissedLayers
from hpcocp.studies.accuracy.unseen.loads import MissedLoads, Resolution, Rises, loads_of
from hpcocp.studies.accuracy.unseen.peaks import Peak
from hpcocp.studies.accuracy.unseen.sheaths import DoubtfulSheath

_ONE_SIDED = ("maximum", "minimum", "minimax", "difference")


def _bounds(problem: Problem) -> Iterator[StateConstraint]:
    """Yields the limits on the state's values, and its extremes as bounds of 0."""
    stepper = problem.stepper
    yield from (bound for bound in problem.state_constraints if bound.is_on_state and bound.kind in _ONE_SIDED)
    place, window = Nodes(problem.space, problem.mesh.everywhere), GoalTimes.at(problem.scheme, problem.scheme.nodes)
    first_levels = stepper.first_levels[stepper.model.setting.activation.of_all_nodes]
    for end, kind in zip(ENDS, ("minimum", "maximum"), strict=True):
        state = stepper.observables[STATE]
        yield StateConstraint(f"{STATE}.{end}", kind, stepper, state, place, window, ZERO, 0.0, first_levels)


def initial_range(problem: Problem) -> Array:
    """Bounds the initial values between the nodes too, on the sides of `maximum_principle.py`, if it can."""
    setting = problem.stepper.model.setting
    sides = np.full(2, -np.inf)
    ranges = place_ranges(problem.mesh) | {name: (value, value) for name, value in setting.at_start.items()}
    for formula, _ in setting.materials.initial if setting.tables.time else ():
        found = SIDES * np.array(bounds(formula, ranges), float)
        sides = np.maximum(sides, np.where(np.isfinite(found), found, -np.inf))
    return sides


class Unseen:
    """A watcher of a replay under the controls `u`."""

    def __init__(self, problem: Problem, u: Array, resolution: Resolution) -> None:
        self._problem = problem
        self._resolution = resolution
        with np.errstate(all="ignore"):
            self._parts = list(self._needed_parts(u))
        self._peaks = {bound.key: Peak(problem, bound) for bound in _bounds(problem)}
        size, probes = problem.space.size, problem.probes
        level = problem.recurrence(u).start()
        self._state = level[:size].copy()
        self._rises = Rises(np.zeros(size), np.zeros(size), np.zeros(len(probes.names)), np.zeros(len(probes.names)))
        start, model = Point(level, problem.controls.inputs(u)), problem.stepper.model
        data = CellData(model.setting) if model.heaters else None
        self._sheaths = [DoubtfulSheath(problem, heater, start, data, resolution) for heater in model.heaters if data]
        self._passed: dict[str, list[tuple[DoubtfulSheath, Array]]] = {}  # by how much their slabs may pass a peak
        self._at_heaters = np.zeros(size, bool)  # where the figures have the bores, and the polynomials ring
        for place in (sheath.place for sheath in self._sheaths):
            self._at_heaters[np.append(place.nodes, place.around)] = True
        self._at_probes = [(self._rises.at_probes, self._rises.halvings_at_probes)]
        # A limit at probes sees the least nodal function that has their rises. Probes that are very close share one.
        rows = probes.sample.matrix
        self._from_probes = np.linalg.pinv(problem.team.sum((rows @ rows.T).toarray()), 1e-6, hermitian=True)

    def _needed_parts(self, u: Array) -> Iterator[MissedLoads | MissedLayers]:
        problem = self._problem
        if problem.stepper.model.second_order:
            return
        data = CellData(problem.stepper.model.setting)
        inputs = problem.controls.inputs(u)
        loads = list(loads_of(problem, inputs))
        for kind in ("boundary", "region"):
            alike = [load for load in loads if load.integrand.patch.kind == kind]
            if alike and (missed := MissedLoads(problem, inputs, alike, data, self._resolution)).responses:
                yield missed
        if problem.probes.names and (layers := MissedLayers(problem, data, self._resolution)).is_needed:
            yield layers

    def __call__(self, index: int, level: Array) -> None:
        states = self._state, level[: self._problem.space.size].copy()
        for sheath in self._sheaths:
            sheath.record(index, level)
        before = after = self._rises
        with np.errstate(all="ignore"):
            for count, part in enumerate(self._parts):
                rises = part.step(index - 1, states[1])
                after = after.joined(rises) if count else rises
        self._at_probes.append((after.at_probes, after.halvings_at_probes))
        rows = self._problem.probes.sample.matrix
        for peak in self._peaks.values():
            shifts = before.at_nodes, after.at_nodes
            if not isinstance(peak.bound.place, Nodes):
                shifts = rows.T @ (self._from_probes @ before.at_probes), rows.T @ (self._from_probes @ after.at_probes)
            seen = states
            if peak.bound.key == f"{STATE}.max" and self._at_heaters.any():
                seen = np.where(self._at_heaters, ABSENT, states[0]), np.where(self._at_heaters, ABSENT, states[1])
            peak.record(index - 1, seen, shifts if self._parts else None, after.halvings)
        self._state, self._rises = states[1], after

    def completed(self, figures: Figures) -> Figures:
        """Adds what is missed to the replay's figures, once it has ended."""
        problem = self._problem
        rises: Array = np.array(self._at_probes)[:, 0].T
        times = problem.scheme.level_times[: len(self._at_probes)]
        probes = {
            name: figures.probes[name]
            + (rise[-1] if problem.scheme.stationary else np.interp(figures.nodes, times, rise))
            for name, rise in zip(problem.probes.names, rises, strict=True)
        }

        def raised(name: str, worst: Worst) -> Worst:
            if not (peak := self._peaks.get(name)):
                return worst
            peak.look_between_nodes(self._resolution.finer**-2)
            heights = worst.heights.copy()
            np.maximum.at(heights, np.searchsorted(midpoints(figures.nodes), peak.bound.times), peak.heights)
            return worst._replace(heights=np.where(np.isnan(worst.heights), np.nan, heights))

        with np.errstate(invalid="ignore"):
            extremes, limits = (
                {
                    name: self._with_sheaths(name, worst, raised(name, worst), figures.nodes)
                    for name, worst in table.items()
                }
                for table in (figures.extremes, figures.limits)
            )
        summary = {**figures.summary, "heaters": dict(self._heaters(figures))}
        return replace(figures, probes={**figures.probes, **probes}, extremes=extremes, limits=limits, summary=summary)

    def _with_sheaths(self, name: str, plain: Worst, worst: Worst, nodes: Array) -> Worst:
        """Raises an extreme or a limit by what is in doubt on the walls that it sees."""
        bound = next((bound for bound in self._problem.state_constraints if bound.key == name), None)
        self._passed[name] = []
        for sheath in self._sheaths:
            in_body = sheath.sight_of(bound) if bound else name == f"{STATE}.max" or None
            if in_body is not None:
                wider, passed = sheath.widened(plain, nodes, in_body)
                heights = np.maximum(worst.heights, wider.heights)
                worst = worst._replace(heights=heights, doubt=max(worst.doubt, wider.doubt))
                self._passed[name].append((sheath, passed))
        return worst

    def _heaters(self, figures: Figures) -> Iterator[tuple[str, dict[str, Any]]]:
        for sheath, (name, entry) in zip(self._sheaths, figures.summary["heaters"].items(), strict=True):
            yield name, entry | {"sheath": entry["sheath"] + sheath.at_peak()}

    def halvings(self, allowed: Mapping[str, float]) -> Array:
        """Gives those that the cells at each node need, for the quantities that are named with what they may miss."""
        probes = self._problem.probes
        halvings = np.zeros(self._problem.space.size)
        for name in allowed.keys() & self._peaks.keys():
            np.maximum(halvings, self._peaks[name].halvings(allowed[name]), out=halvings)
        for name in sorted(allowed.keys() & self._passed.keys()):
            for sheath, passed in self._passed[name]:
                np.maximum(halvings, sheath.halvings(passed, allowed[name]), out=halvings)
        rises, needs = np.array(self._at_probes).transpose(1, 2, 0)
        for index, name in enumerate(probes.names):
            if name in allowed:
                nodes = probes.sample.matrix[[index]].tocoo()
                nodes = nodes.col[np.abs(nodes.data) > 1e-9]
                need = needs[index][np.abs(rises[index]) > allowed[name]].max(initial=0)
                halvings[nodes] = np.maximum(halvings[nodes], need)
        return halvings
