"""Where, when and at what a goal looks: the pieces from which every objective and constraint is built."""

from collections.abc import Sequence

import numpy as np

from hpcocp.case.case import formulas
from hpcocp.case.schema.gauges import gauges_in, is_gauged
from hpcocp.case.schema.goals import Constraint, Goal
from hpcocp.case.schema.values import CONCRETE_FIELDS
from hpcocp.errors import InputError
from hpcocp.expr.arrays import Array
from hpcocp.expr.formula import COORDINATES, ONE, ZERO, Formula
from hpcocp.expr.pointwise import fields_in
from hpcocp.fem.assembly import Integrand, assemble_load
from hpcocp.goals.places import GoalTimes, Nodes, Sums
from hpcocp.mesh.mesh import Patch
from hpcocp.output.recorders.probes import Probes
from hpcocp.physics.mechanics.sides import Pick, Sided, Sides
from hpcocp.physics.setting import Setting
from hpcocp.physics.term import Map
from hpcocp.stepping.gauges import EachPlace, Greatest, first_nodes
from hpcocp.stepping.observables import Composed, side_by_side
from hpcocp.stepping.stepper import Stepper

Where = Patch | list[int] | None  # a set, or some of the probes. A goal on gauges alone has no place


def where(setting: Setting, probes: Sequence[str], key: str, goal: Goal) -> Where:
    """Finds what a goal is `on`. A set hides a probe of its name, unless that is written probe:NAME."""
    if is_gauged(goal.of) and not any(formula.space_symbols for formula in formulas(goal)):
        return None
    mesh = setting.space.mesh
    sets = {name for names in mesh.sets.values() for name in names}
    named = [
        name.removeprefix("probe:") for name in goal.on if name not in sets and name.removeprefix("probe:") in probes
    ]
    if named and len(named) < len(goal.on):
        raise InputError(f"{key}.on: mixes probes and sets. Give each kind an entry of its own.")
    if names := (goal.probes if isinstance(goal, Constraint) else None) or named:
        return [probes.index(name) for name in names]
    is_crack = isinstance(goal, Constraint) and goal.type == "crack"
    of_concrete = is_crack or any(name[:-1] in CONCRETE_FIELDS for name in fields_in(goal.of))
    return (setting.concrete if of_concrete and not goal.given("on") else None) or mesh.place(key, goal)


class Site:
    """The set or the probes of the goal with this `key`. `place` takes a field's values there."""

    def __init__(self, key: str, stepper: Stepper, probes: Probes, on: Where) -> None:
        self.key = key
        self.stepper = stepper
        self.space = stepper.space
        self.activation = stepper.model.setting.activation
        self.clock = stepper.model.setting.events.clock
        self._on = on
        self._probes = probes
        self.place: Nodes | Sums
        if on is None:
            self.place = self._nowhere(1)
        else:
            self.place = Nodes(self.space, on) if isinstance(on, Patch) else self._at_probes(on)

    def _nowhere(self, count: int) -> Sums:
        """Gives rows whose points are NaN."""
        return Sums(self.space, first_nodes(self.space, count), np.full((count, 3), np.nan), {})

    def phases_of_rows(self) -> Array:
        """Gives the phase in which each of a place's sums is activated. A gauge is there from the start."""
        assert isinstance(self.place, Sums)
        return np.asarray(self.activation.of_rows(self.place.matrix) * (self._on is not None))

    def _at_probes(self, chosen: list[int]) -> Sums:
        sample = self._probes.sample
        points = self._probes.points[chosen]
        variables = {name: sample(values)[chosen] for name, values in self.space.at_nodes.items()}
        variables |= dict(zip(COORDINATES, points.T, strict=True))
        variables |= self.space.mesh.measured.at(variables, variables)
        return Sums(self.space, sample.matrix[chosen], points, variables)

    def masses(self) -> list[Array]:
        """Gives the nodes' weights in an integral over what is active, for each phase."""
        place = self.place
        phases = range(self.activation.count)
        if isinstance(place, Sums):
            activated = self.phases_of_rows()
            return [(activated <= phase) @ place.matrix for phase in phases]
        parts = (self.activation.part(place.patch, phase) for phase in phases)
        return list(np.cumsum([assemble_load(self.space, [Integrand(ONE, part)], {}) for part in parts], axis=0))

    def phases(self) -> tuple[Array, int, int]:
        """Gives the phase in which each of this rank's entries is activated, and the first and the last of all."""
        place = self.place
        if isinstance(place, Sums):
            phases = self.phases_of_rows()
            return phases[: place.count], phases.min(), phases.max()
        phases = self.activation.of_nodes(place.patch)[place.nodes]
        of_cells = self.activation.phases.spans(place.patch)[0]
        minus_first, last = self.space.team.max([-phases.min(initial=self.activation.count), of_cells.max(initial=0)])
        return phases, -minus_first, last

    def window(self, goal: Goal) -> GoalTimes:
        """Gives the times that the goal's `at` or `during` names."""
        if goal.at is not None:
            first = last = self.clock.fixed(goal.at, f"{self.key}.at")
        else:
            first, last = (self.clock.fixed(end, f"{self.key}.during") for end in goal.during or (ZERO, "end"))
            if goal.during and first >= last:
                raise InputError(f"{self.key}.during: must end after it begins.")
        return GoalTimes.between(self.stepper.scheme, first, last)

    def composed(self, formula: Formula, pick: Pick = Pick.MEAN) -> Composed:
        """Makes a formula in the fields a function of a level. Where a stress jumps, `pick` tells the side."""
        maps = self.stepper.observables
        for name in fields_in(formula):
            if isinstance(stress := maps[name[:-1]], Sided) and len(stress.sides) > 1:
                return side_by_side(self.space, formula, maps, self.place.nodes, pick, self._sides_seen(stress.sides))
        return Composed(self.space, formula, maps, self.place.nodes)

    def observable(self, formula: Formula, pick: Pick = Pick.MEAN) -> Map:
        """Does what `composed` does, but gives a plain field as it is."""
        if formula.operation == "symbol" and fields_in(formula):
            observable = self.stepper.observables[formula.value[:-1]]
            if isinstance(observable, Greatest) and self._on is None and pick is Pick.GREATEST:
                return self._at_each_place(formula, observable)
            if not isinstance(observable, Sided | Greatest):
                return observable
        return self.composed(formula, pick)

    def _at_each_place(self, formula: Formula, greatest: Greatest) -> Composed:
        """Gives a maximum on a gauge a row for each of its places, if the mesh has as many nodes to lend."""
        if greatest.gauge.count > self.space.total:
            return self.composed(formula)
        self.place = self._nowhere(greatest.gauge.count)
        maps = dict.fromkeys(gauges_in(formula), EachPlace(self.space, greatest.gauge))
        return Composed(self.space, formula, maps, self.place.nodes)

    def _sides_seen(self, sides: Sides) -> Array:
        """Gives, at each node of a joint, the sides that the set or the probes lie in."""
        if isinstance(self._on, Patch):
            return sides.in_patch(self._on)
        assert isinstance(self.place, Sums) and self._on is not None
        inside = sides.at_points(self._probes.points[self._on])
        sampled = (abs(self.place.matrix) > 1e-9).astype(float)
        seen: Array = (inside @ sampled > 0) & sides.nodes
        if self.space.team.any((seen @ sampled.T > 0) & ~inside):
            raise InputError(
                f"{self.key}: has probes on both sides of a joint, within a cell of it. Give each its own entry."
            )
        return seen
